//! Mangled types and template arguments.

use std::fmt;

use super::Parser;

/// The types that one lower-case letter stands for, from `a` on.
#[rustfmt::skip]
const LETTERS: [&str; 26] = [
    "signed char", "bool", "char", "double", "long double", "float", "__float128", "unsigned char", "int",
    "unsigned int", "", "long", "unsigned long", "__int128", "unsigned __int128", "", "", "", "short",
    "unsigned short", "", "void", "wchar_t", "long long", "unsigned long long", "...",
];
#[rustfmt::skip]
const ABBREVIATIONS: [(&str, &str); 16] = [
    ("Sa", "std::allocator"), ("Sb", "std::basic_string"), ("Ss", "std::string"), ("Si", "std::istream"),
    ("So", "std::ostream"), ("Sd", "std::iostream"), ("Da", "auto"), ("Dc", "decltype(auto)"),
    ("Dn", "decltype(nullptr)"), ("Di", "char32_t"), ("Ds", "char16_t"), ("Du", "char8_t"), ("Dh", "half"),
    ("Df", "decimal32"), ("Dd", "decimal64"), ("De", "decimal128"),
];

/// One type, or a pack of any number. Each is the text before and after a declarator: `void (*` and `)(int)`.
#[derive(Debug, Clone)]
pub(super) struct Type(Vec<(String, String)>);

impl Type {
    pub(super) fn named(text: impl Into<String>) -> Self {
        Self(vec![(text.into(), String::new())])
    }

    fn pack(types: Vec<Self>) -> Self {
        Self(types.into_iter().flat_map(|each| each.0).collect())
    }

    fn size(&self) -> usize {
        self.0.iter().map(|(before, after)| 8 + before.len() + after.len()).sum()
    }

    fn suffixed(mut self, suffix: &str) -> Self {
        self.0.iter_mut().for_each(|(_, after)| after.insert_str(0, suffix));
        self
    }

    /// Adds `*`, `&`, `&&`, ` const` or the like.
    fn marked(mut self, mark: &str) -> Self {
        for (before, after) in &mut self.0 {
            if mark.starts_with('&') && before.ends_with('&') {
                // References collapse.
                before.truncate(before.len() - usize::from(mark == "&" && before.ends_with("&&")));
            } else if after.starts_with(' ') && mark.ends_with(['*', '&']) {
                *before = format!("{before} ({}", mark.trim_start());
                *after = format!("){}", if after.starts_with(" (") { &after[1..] } else { &after[..] });
            } else if !before.ends_with(mark) || mark == "*" {
                before.push_str(mark);
            }
        }
        self
    }
}

impl fmt::Display for Type {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, (before, after))| {
            write!(formatter, "{}{before}{after}", if index > 0 { ", " } else { "" })
        })
    }
}

impl Parser<'_> {
    pub(super) fn any_type(&mut self) -> Option<Type> {
        let letter = LETTERS.get(usize::from(self.peek().wrapping_sub(b'a'))).filter(|text| !text.is_empty());
        if let Some(&text) = letter {
            self.take(1)?;
            return self.charge(text.len()).map(|()| Type::named(text));
        }
        if self.eat("DF") {
            let bits = self.take_while(u8::is_ascii_digit);
            return Some(Type::named(format!("_Float{bits}{}", self.take(1)?.trim_matches('_'))));
        }
        // What was seen before is not remembered again, unless it gets template arguments.
        let start = self.rest;
        if (self.peek() == b'S' && !start.starts_with("St")) || self.peek() == b'D' {
            match self.substitution() {
                Some(known) if self.peek() != b'I' || start.starts_with('D') => return Some(known),
                _ => self.rest = start,
            }
        }
        let made = self.nested(Self::compound_type)?;
        self.remember(made)
    }

    fn remember(&mut self, made: Type) -> Option<Type> {
        self.charge(made.size())?;
        self.seen.push(made.clone());
        Some(made)
    }

    /// Marking a pack repeats the mark, so that is paid for first.
    fn mark_next(&mut self, mark: &str) -> Option<Type> {
        let inner = self.any_type()?;
        self.charge(inner.0.len() * mark.len()).map(|()| inner.marked(mark))
    }

    fn compound_type(&mut self) -> Option<Type> {
        let qualifiers = self.qualifiers();
        if ["F", "Do", "DO"].iter().any(|start| self.rest.starts_with(start)) {
            return self.function_type(&qualifiers);
        }
        let marks = [("P", "*"), ("R", "&"), ("O", "&&"), ("C", " _Complex"), ("G", " _Imaginary")];
        if !qualifiers.is_empty() {
            self.mark_next(&qualifiers)
        } else if let Some((_, mark)) = marks.iter().find(|(code, _)| self.eat(code)) {
            self.mark_next(mark)
        } else if self.eat("M") {
            let class = self.any_type()?;
            self.mark_next(&format!(" {class}::*"))
        } else if self.eat("U") {
            let extension = self.identifier()?;
            self.mark_next(&format!(" {extension}"))
        } else if self.eat("Dv") {
            let length = self.dimension()?;
            self.mark_next(&format!(" __vector({length})"))
        } else if self.eat("A") {
            let (suffix, element) = (format!(" [{}]", self.dimension()?), self.any_type()?);
            self.charge(element.0.len() * suffix.len()).map(|()| element.suffixed(&suffix))
        } else if self.eat("Dp") {
            self.any_type()
        } else if self.eat("Dt") || self.eat("DT") {
            self.decltype().map(Type::named)
        } else if self.peek() == b'T' {
            let parameter = self.template_parameter()?;
            if self.peek() != b'I' {
                return Some(parameter);
            }
            Some(Type::named(format!("{}{}", self.remember(parameter)?, self.template_arguments()?.0)))
        } else {
            self.eat("u");
            self.name().map(|name| Type::named(name.text))
        }
    }

    fn dimension(&mut self) -> Option<String> {
        let length = if matches!(self.peek(), b'0'..=b'9' | b'_') {
            self.take_while(u8::is_ascii_digit).to_owned()
        } else {
            self.expression()?
        };
        self.expect("_").map(|()| length)
    }

    fn function_type(&mut self, qualifiers: &str) -> Option<Type> {
        let noexcept = self.eat("Do") || (self.eat("DO") && self.decltype().is_some());
        self.expect("F")?;
        self.eat("Y");
        let (result, parameters, reference) =
            (self.any_type()?, self.parameters()?, self.reference_qualifier());
        self.expect("E")?;
        let suffix =
            format!(" {parameters}{qualifiers}{reference}{}", if noexcept { " noexcept" } else { "" });
        Some(Type::named(result.to_string()).suffixed(&suffix))
    }

    /// The template arguments that follow `operator T` are the operator's, not the type's.
    pub(super) fn conversion_type(&mut self) -> Option<Type> {
        if self.peek() != b'T' {
            return self.any_type();
        }
        let parameter = self.template_parameter()?;
        self.remember(parameter)
    }

    pub(super) fn parameters(&mut self) -> Option<String> {
        let mut types = vec![self.any_type()?];
        while !matches!(self.rest.as_bytes(), [] | [b'E', ..] | [b'R' | b'O', b'E', ..]) {
            types.push(self.any_type()?);
        }
        let list = Type::pack(types).to_string();
        Some(if list == "void" { "()".to_owned() } else { format!("({list})") })
    }

    pub(super) fn qualifiers(&mut self) -> String {
        let present = [("r", " restrict"), ("V", " volatile"), ("K", " const")]
            .map(|(code, text)| if self.eat(code) { text } else { "" });
        present.into_iter().rev().collect()
    }

    pub(super) fn reference_qualifier(&mut self) -> &'static str {
        [("R", " &"), ("O", " &&")].into_iter().find(|(code, _)| self.eat(code)).map_or("", |(_, text)| text)
    }

    pub(super) fn substitution(&mut self) -> Option<Type> {
        let known = match ABBREVIATIONS.iter().find(|(code, _)| self.eat(code)) {
            Some(&(_, text)) => Type::named(text),
            None => {
                self.expect("S")?;
                let index = self.index(36)?;
                self.seen.get(index)?.clone()
            }
        };
        self.charge(known.size()).map(|()| known)
    }

    /// A generic lambda's and a conversion's come before their arguments are known.
    pub(super) fn template_parameter(&mut self) -> Option<Type> {
        self.expect("T")?;
        let index = self.index(10)?;
        let argument = self.arguments.get(index).cloned().unwrap_or_else(|| Type::named("auto"));
        self.charge(argument.size()).map(|()| argument)
    }

    pub(super) fn template_arguments(&mut self) -> Option<(String, Vec<Type>)> {
        self.expect("I")?;
        let arguments = self.list(Self::template_argument)?;
        Some((format!("<{}>", Type::pack(arguments.clone())), arguments))
    }

    pub(super) fn template_argument(&mut self) -> Option<Type> {
        if self.eat("J") || self.eat("I") {
            self.nested(|parser| parser.list(Self::template_argument)).map(Type::pack)
        } else if self.eat("X") {
            self.expression().filter(|_| self.eat("E")).map(Type::named)
        } else if self.peek() == b'L' {
            self.expression().map(Type::named)
        } else {
            self.any_type()
        }
    }
}
