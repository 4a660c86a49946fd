//! Mangled operators and expressions. An expression is parsed to find its end and the types in it, which
//! later parts of the name may refer to.

use super::Parser;

/// Each code, with what follows `operator` and the number of operands.
#[rustfmt::skip]
const OPERATORS: [(&str, &str, usize); 49] = [
    ("nw", " new", 0), ("na", " new[]", 0), ("dl", " delete", 1), ("da", " delete[]", 1), ("aw", " co_await", 1),
    ("ps", "+", 1), ("ng", "-", 1), ("ad", "&", 1), ("de", "*", 1), ("co", "~", 1), ("nt", "!", 1),
    ("pp", "++", 1), ("mm", "--", 1), ("pl", "+", 2), ("mi", "-", 2), ("ml", "*", 2), ("dv", "/", 2),
    ("rm", "%", 2), ("an", "&", 2), ("or", "|", 2), ("eo", "^", 2), ("aS", "=", 2), ("pL", "+=", 2),
    ("mI", "-=", 2), ("mL", "*=", 2), ("dV", "/=", 2), ("rM", "%=", 2), ("aN", "&=", 2), ("oR", "|=", 2),
    ("eO", "^=", 2), ("ls", "<<", 2), ("rs", ">>", 2), ("lS", "<<=", 2), ("rS", ">>=", 2), ("eq", "==", 2),
    ("ne", "!=", 2), ("lt", "<", 2), ("gt", ">", 2), ("le", "<=", 2), ("ge", ">=", 2), ("ss", "<=>", 2),
    ("aa", "&&", 2), ("oo", "||", 2), ("cm", ",", 2), ("pm", "->*", 2), ("pt", "->", 2), ("ix", "[]", 2),
    ("cl", "()", 0), ("qu", "?", 3),
];

impl Parser<'_> {
    pub(super) fn operator(&mut self) -> Option<(&'static str, usize)> {
        let code = self.take(2)?;
        OPERATORS.iter().find(|(known, ..)| *known == code).map(|&(_, sign, operands)| (sign, operands))
    }

    pub(super) fn decltype(&mut self) -> Option<String> {
        self.expression().filter(|_| self.eat("E")).map(|expression| format!("decltype({expression})"))
    }

    /// A constant as source code has it, and anything else as it was mangled.
    pub(super) fn expression(&mut self) -> Option<String> {
        let start = self.rest;
        let text = match self.peek() {
            b'L' => self.nested(Self::literal)?,
            b'T' => self.template_parameter()?.to_string(),
            _ => self.nested(Self::operation).map(|()| start[..start.len() - self.rest.len()].to_owned())?,
        };
        self.charge(text.len()).map(|()| text)
    }

    fn literal(&mut self) -> Option<String> {
        if self.eat("L_Z") || self.eat("LZ") {
            return self.encoding().filter(|_| self.eat("E"));
        }
        self.expect("L")?;
        let (kind, sign) = (self.any_type()?.to_string(), if self.eat("n") { "-" } else { "" });
        let value = self.take_while(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase());
        self.expect("E")?;
        Some(match &*kind {
            "bool" => (value != "0").to_string(),
            "int" | "unsigned int" | "long" | "unsigned long" | "long long" | "unsigned long long" => {
                format!("{sign}{value}")
            }
            _ => format!("({kind}){sign}{value}"),
        })
    }

    fn operands(&mut self, count: usize) -> Option<()> {
        (0..count).try_for_each(|_| self.expression().map(drop))
    }

    fn operation(&mut self) -> Option<()> {
        self.eat("gs");
        if self.peek().is_ascii_digit() || self.rest.starts_with("on") || self.rest.starts_with("dn") {
            return self.unresolved_name();
        }
        let start = self.rest;
        match self.take(2)? {
            "tr" => Some(()),
            "sz" | "az" | "te" | "nx" | "sp" | "sZ" | "tw" => self.operands(1),
            "dt" | "ds" | "di" | "dx" => self.operands(2),
            "st" | "at" | "ti" => self.any_type().map(drop),
            "dc" | "sc" | "cc" | "rc" => self.any_type().and_then(|_| self.operands(1)),
            "cl" | "il" => self.list(Self::expression).map(drop),
            "tl" => self.any_type().and_then(|_| self.list(Self::expression)).map(drop),
            "sP" => self.list(Self::template_argument).map(drop),
            "cv" => {
                self.any_type()?;
                if self.eat("_") { self.list(Self::expression).map(drop) } else { self.operands(1) }
            }
            "nw" | "na" => {
                while !self.eat("_") {
                    self.operands(1)?;
                }
                self.any_type()?;
                if self.eat("pi") || self.eat("il") {
                    self.list(Self::expression).map(drop)
                } else {
                    self.expect("E")
                }
            }
            "fp" if self.eat("T") => Some(()),
            code @ ("fp" | "fL") if code == "fp" || self.peek().is_ascii_digit() => {
                self.take_while(|&byte| byte.is_ascii_alphanumeric());
                self.expect("_")
            }
            "fl" | "fr" => self.operator().and_then(|_| self.operands(1)),
            "fL" | "fR" => self.operator().and_then(|_| self.operands(2)),
            "sr" if self.peek().is_ascii_digit() && !self.older_scopes => {
                self.list(Self::unresolved_name)?;
                self.unresolved_name()
            }
            "sr" => self.any_type().and_then(|_| self.unresolved_name()),
            _ => {
                self.rest = start;
                let (_, operands) = self.operator()?;
                // This marks `++x`, as against `x++`.
                self.eat("_");
                self.operands(operands)
            }
        }
    }

    fn unresolved_name(&mut self) -> Option<()> {
        if self.eat("dn") && !self.peek().is_ascii_digit() {
            return self.any_type().map(drop);
        }
        self.eat("on");
        self.unqualified_name("")?;
        if self.peek() == b'I' { self.template_arguments().map(drop) } else { Some(()) }
    }
}
