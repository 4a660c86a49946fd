//! A C++ or Rust name as a path. What a demangler prints and what a person types go through the same parser.

use super::is_rust_hash;

/// Scopes that source code never spells out.
const UNSPOKEN: [&str; 4] = ["(anonymous namespace)", "__cxx11", "__1", "__ndk1"];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Step {
    pub name: String,
    generics: Option<String>,
    parameters: Option<String>,
    /// Such as `const`.
    qualifiers: String,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Path {
    /// For a method, through its type.
    pub steps: Vec<Step>,
    /// For a method of a trait, the same through the trait. Otherwise empty.
    pub by_trait: Vec<Step>,
    /// Written with a leading `::`.
    pub anchored: bool,
    pub hash: Option<String>,
}

impl Path {
    pub(super) fn parse(text: &str) -> Self {
        let text = text.trim();
        let mut path = Self { anchored: text.starts_with("::"), ..Self::default() };
        for piece in split(text, "::").into_iter().map(str::trim) {
            let bracketed = piece.strip_prefix('<').and_then(|piece| piece.strip_suffix('>'));
            match (bracketed, path.steps.last_mut()) {
                _ if piece.is_empty() || UNSPOKEN.contains(&piece) => {}
                (Some(inner), last) if last.is_none() || inner.starts_with("impl ") => {
                    path.start_at_impl(inner)
                }
                (Some(_), Some(last)) => {
                    last.generics = Some(normal(piece));
                    if let Some(last) = path.by_trait.last_mut() {
                        last.generics = Some(normal(piece));
                    }
                }
                (None, Some(_)) if is_rust_hash(piece) => path.hash = Some(piece.to_owned()),
                _ => {
                    path.steps.push(Step::parse(piece));
                    if !path.by_trait.is_empty() {
                        path.by_trait.push(Step::parse(piece));
                    }
                }
            }
        }
        path
    }

    /// Takes `Type`, `Type as Trait`, `impl Type` or `impl Trait for Type`.
    fn start_at_impl(&mut self, inner: &str) {
        let (own, of_trait) = match inner.strip_prefix("impl ") {
            Some(inner) => match split(inner, " for ")[..] {
                [of_trait, own] => (own, Some(of_trait)),
                _ => (inner, None),
            },
            None => match split(inner, " as ")[..] {
                [own, of_trait] => (own, Some(of_trait)),
                _ => (inner, None),
            },
        };
        let steps = |text: &str| {
            // `&Cart` and `[Cart]` have methods of their own, which call those of `Cart`.
            let plain = text.starts_with(|first: char| first.is_alphabetic() || first == '_');
            if plain && split(text, " ").len() == 1 {
                split(text, "::").into_iter().map(Step::parse).collect()
            } else {
                vec![Step { name: normal(text), ..Step::default() }]
            }
        };
        (self.steps, self.by_trait) =
            (steps(own.trim()), of_trait.map(str::trim).map(steps).unwrap_or_default());
    }

    /// `None` if `symbol` is not what this means, and otherwise whether this spells all of it.
    pub(super) fn means(&self, symbol: &Self) -> Option<bool> {
        if self.hash.is_some() && self.hash != symbol.hash {
            return None;
        }
        let by_type = ends(&self.steps, &symbol.steps);
        let whole = if self.by_trait.is_empty() {
            by_type.max(ends(&self.steps, &symbol.by_trait))?
        } else {
            by_type? & ends(&self.by_trait, &symbol.by_trait)?
        };
        (whole || !self.anchored).then_some(whole)
    }
}

/// Whether `steps` end `all`, and if so whether they are all of it.
fn ends(steps: &[Step], all: &[Step]) -> Option<bool> {
    let end = all.get(all.len().checked_sub(steps.len())?..)?;
    steps.iter().zip(end).all(|(step, other)| step.means(other)).then_some(steps.len() == all.len())
}

impl Step {
    fn parse(text: &str) -> Self {
        let text = without_abi_tags(text);
        let operator = operator_length(&text);
        // A lambda's name has brackets of its own.
        let own = if text.starts_with('{') { text.rfind('}').unwrap_or(0) } else { operator };
        let (name, rest) = text.split_at(text[own..].find(['<', '(']).map_or(text.len(), |at| own + at));
        let (generics, rest) = leading_group(rest, '<');
        let (parameters, qualifiers) = leading_group(rest.trim_start(), '(');
        let parameters = parameters.map(|text| if text == "(void)" { "()".to_owned() } else { text });
        Self { name: name.replace(' ', ""), generics, parameters, qualifiers: normal(qualifiers) }
    }

    fn means(&self, other: &Self) -> bool {
        self.name == other.name
            && (self.generics.is_none() || self.generics == other.generics)
            && (self.parameters.is_none() || self.parameters == other.parameters)
            && (self.qualifiers.is_empty() || self.qualifiers == other.qualifiers)
    }
}

/// The length of a leading `operator<<` or the like, whose brackets do not nest. Otherwise 0.
fn operator_length(text: &str) -> usize {
    const SIGNS: [&str; 13] =
        ["<=>", "<<=", ">>=", "->*", "<<", ">>", "<=", ">=", "->", "()", "[]", "<", ">"];
    let Some(rest) = text.strip_prefix("operator") else { return 0 };
    let sign = rest.trim_start();
    match SIGNS.iter().find(|&&known| sign.starts_with(known)) {
        Some(known) => text.len() - sign.len() + known.len(),
        // A conversion's type is part of its name.
        None if rest.starts_with(' ') => text.find('(').unwrap_or(text.len()),
        None => 0,
    }
}

/// Each position outside all brackets.
fn outermost(text: &str) -> impl Iterator<Item = usize> {
    let (bytes, mut open, mut skip_to) = (text.as_bytes(), Vec::new(), 0);
    (0..bytes.len()).filter(move |&at| {
        if bytes[at] == b'o' && at >= skip_to && (at == 0 || bytes[at - 1] == b':') {
            skip_to = at + operator_length(&text[at..]);
        }
        if at < skip_to {
            return false;
        }
        let outside = open.is_empty();
        match (bytes[at], open.last()) {
            (b'(' | b'[' | b'{', _) | (b'<', None | Some(b'<')) => open.push(bytes[at]),
            (b'>', Some(b'<')) if bytes[at - 1] != b'-' => drop(open.pop()),
            (b')' | b']' | b'}', _) => while open.pop() == Some(b'<') {},
            _ => {}
        }
        outside
    })
}

fn split<'a>(text: &'a str, separator: &str) -> Vec<&'a str> {
    let (mut pieces, mut start) = (Vec::new(), 0);
    for at in outermost(text) {
        if at >= start && text.as_bytes()[at..].starts_with(separator.as_bytes()) {
            pieces.push(&text[start..at]);
            start = at + separator.len();
        }
    }
    pieces.push(&text[start..]);
    pieces
}

/// The group in brackets that `text` begins with, if it begins with `bracket`, and the rest.
fn leading_group(text: &str, bracket: char) -> (Option<String>, &str) {
    if !text.starts_with(bracket) {
        return (None, text);
    }
    let (group, rest) = text.split_at(outermost(text).nth(1).unwrap_or(text.len()));
    (Some(normal(group)), rest)
}

fn without_abi_tags(text: &str) -> String {
    let mut pieces = text.split("[abi:");
    let first = pieces.next();
    first.into_iter().chain(pieces.map(|piece| piece.split_once(']').map_or("", |(_, rest)| rest))).collect()
}

/// A list of types with no spaces, and with `const T` written as demanglers do: `T const`.
fn normal(text: &str) -> String {
    let (mut normal, mut owed, mut rest) = (String::new(), vec![false], text);
    while let Some(character) = rest.chars().next() {
        if let (Some(after), true) = (rest.strip_prefix("const "), normal.ends_with(['(', '<', ','])) {
            owed.pop();
            owed.push(true);
            rest = after;
            continue;
        }
        if matches!(character, '*' | '&' | ',' | ')' | '>') && owed.last_mut().is_some_and(std::mem::take) {
            normal.push_str("const");
        }
        match character {
            '(' | '<' => owed.push(false),
            ')' | '>' => drop(owed.pop()),
            _ => {}
        }
        normal.extend((character != ' ').then_some(character));
        rest = &rest[character.len_utf8()..];
    }
    normal
}

#[cfg(test)]
mod tests {
    use super::*;

    fn means(written: &str, symbol: &str) -> Option<bool> {
        Path::parse(written).means(&Path::parse(symbol))
    }

    #[test]
    fn a_name_ends_a_path_only_at_a_boundary() {
        let symbol = "shop::Cart<std::pair<int, long> >::total[abi:cxx11](char const*, int) const";
        for written in
            ["total", "Cart::total", "total(const char *, int)", "Cart<std::pair<int,long>>::total"]
        {
            assert_eq!(means(written, symbol), Some(false), "{written}");
        }
        for written in ["shop::Cart::total", "::shop::Cart::total", symbol] {
            assert_eq!(means(written, symbol), Some(true), "{written}");
        }
        for written in [
            "otal",
            "art::total",
            "::total",
            "total()",
            "total(char*, int)",
            "Cart<int>::total",
            "pair::total",
        ] {
            assert_eq!(means(written, symbol), None, "{written}");
        }
    }

    #[test]
    fn operators_and_lambdas_keep_their_brackets() {
        assert_eq!(means("Cart::operator<", "shop::Cart::operator<(shop::Cart const&)"), Some(false));
        assert_eq!(means("Cart::operator<", "shop::Cart::operator<<(int)"), None);
        assert_eq!(means("operator()", "Cart::operator()(int) const"), Some(false));
        assert_eq!(means("Cart::operator->", "Cart::operator->()"), Some(true));
        assert_eq!(means("Id", "Cart::operator shop::Id() const"), None);
        assert_eq!(means("total", "total(int)::{lambda(int)#1}::operator()(int) const"), None);
        assert_eq!(means("shop::help", "shop::(anonymous namespace)::help(void (*)(int))"), Some(true));
    }

    #[test]
    fn a_rust_method_is_reached_through_its_type_or_its_trait() {
        for symbol in
            ["<shop::Cart<T> as shop::Priced>::total", "tax::<impl shop::Priced for shop::Cart<T>>::total"]
        {
            for written in ["Cart::total", "Priced::total", "<Cart as Priced>::total"] {
                assert_eq!(means(written, symbol), Some(false), "{written}");
            }
            assert_eq!(means("<Order as Priced>::total", symbol), None);
        }
        assert_eq!(means("Cart::total", "<&shop::Cart as shop::Priced>::total"), None);
        assert_eq!(means("shop::sum<u8>", "shop::sum::<u8>"), Some(true));
        assert_eq!(means("shop::sum::<u16>", "shop::sum::<fn() -> u16>"), None);
    }
}
