//! A demangler for C++ function names in the Itanium ABI, whose time is linear in what it reads and writes.
//!
//! The `cpp_demangle` crate backtracks: a hostile name of a hundred bytes keeps it busy for days, and a
//! recursion limit low enough to stop that also loses a tenth of real names. This one never backtracks.
//! It leaves out return types, and leaves expressions mangled, since nobody writes those in a beacon.

mod expressions;
mod types;

use self::types::Type;
use super::path::Path;

const MAX_DEPTH: usize = 96;
/// A short name can stand for an exponentially long one.
const MAX_WORK: usize = 256 << 10;

/// Takes what follows `_Z`. Also returns the work done, in bytes written.
pub(super) fn demangle(encoding: &str) -> (Option<String>, usize) {
    let mut work = 0;
    // Compilers mangle `A::b` within an expression in two ways, and nothing marks which.
    let text = [false, true].into_iter().find_map(|older_scopes| {
        let mut parser = Parser { rest: encoding, older_scopes, ..Parser::default() };
        let text = parser.encoding().filter(|_| parser.rest.is_empty());
        work += parser.work;
        text
    });
    (text, work)
}

#[derive(Debug, Default)]
struct Parser<'a> {
    rest: &'a str,
    /// What `S_`, `S0_` and so on stand for, and what `T_`, `T0_` and so on do.
    seen: Vec<Type>,
    arguments: Vec<Type>,
    older_scopes: bool,
    depth: usize,
    work: usize,
}

#[derive(Debug, Default)]
struct Name {
    text: String,
    /// A method's, such as ` const`.
    qualifiers: String,
    /// Its last template arguments.
    arguments: Option<Vec<Type>>,
    /// Only a template has its return type mangled, and a constructor or a conversion has none.
    has_return_type: bool,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> u8 {
        self.rest.bytes().next().unwrap_or(0)
    }

    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, text: &str) -> Option<()> {
        self.eat(text).then_some(())
    }

    fn take(&mut self, length: usize) -> Option<&'a str> {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(length)?;
        Some(taken)
    }

    fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a str {
        self.take(self.rest.bytes().take_while(wanted).count()).unwrap_or_default()
    }

    /// `_` is 0, `0_` is 1, and so on.
    fn index(&mut self, radix: u32) -> Option<usize> {
        let digits = self.take_while(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase());
        self.expect("_")?;
        if digits.is_empty() {
            Some(0)
        } else {
            Some(usize::from(u16::from_str_radix(digits, radix).ok()?) + 1)
        }
    }

    fn charge(&mut self, bytes: usize) -> Option<()> {
        self.work += 8 + bytes;
        (self.work < MAX_WORK).then_some(())
    }

    /// Every cycle in the grammar passes through here.
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth += 1;
        let parsed = if self.depth < MAX_DEPTH { parse(self) } else { None };
        self.depth -= 1;
        parsed
    }

    /// Parses items up to and including an `E`.
    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat("E") {
            items.push(item(self)?);
        }
        Some(items)
    }

    fn encoding(&mut self) -> Option<String> {
        let Name { text, qualifiers, arguments, has_return_type } = self.nested(Self::name)?;
        if matches!(self.peek(), 0 | b'E') {
            return Some(text);
        }
        let outer = arguments.map(|arguments| std::mem::replace(&mut self.arguments, arguments));
        if has_return_type {
            self.any_type()?;
        }
        let parameters = self.parameters()?;
        self.arguments = outer.unwrap_or(std::mem::take(&mut self.arguments));
        Some(format!("{text}{parameters}{qualifiers}"))
    }

    fn name(&mut self) -> Option<Name> {
        if self.eat("Z") {
            return self.local_name();
        }
        let (is_nested, mut name, mut returns) = (self.eat("N"), Name::default(), true);
        if is_nested {
            name.qualifiers = self.qualifiers() + self.reference_qualifier();
        }
        loop {
            // A lambda in an initialiser is scoped by the variable, and a method may name its own object.
            _ = self.eat("M") || self.eat("H");
            let (first, mut is_new) = (self.peek(), true);
            name.has_return_type = first == b'I' && returns;
            match first {
                b'I' if !name.text.is_empty() => {
                    let (text, arguments) = self.template_arguments()?;
                    let gap = if name.text.ends_with('<') { " " } else { "" };
                    (name.text, name.arguments) = (format!("{}{gap}{text}", name.text), Some(arguments));
                }
                _ if self.eat("St") => {
                    name.text = "std".to_owned();
                    continue;
                }
                b'S' => (name.text, is_new) = (self.substitution()?.to_string(), false),
                b'T' => name.text = self.template_parameter()?.to_string(),
                _ if self.eat("Dt") || self.eat("DT") => name.text = self.decltype()?,
                _ => {
                    returns = !matches!(first, b'C' | b'D') && !self.rest.starts_with("cv");
                    let step = self.unqualified_name(&name.text)?;
                    name.text = if name.text.is_empty() { step } else { format!("{}::{step}", name.text) };
                }
            }
            self.charge(name.text.len())?;
            if if is_nested { self.eat("E") } else { first == b'I' || self.peek() != b'I' } {
                return Some(name);
            }
            if is_new {
                self.seen.push(Type::named(&name.text));
            }
        }
    }

    fn local_name(&mut self) -> Option<Name> {
        let function = self.encoding()?;
        self.expect("E")?;
        if self.eat("d") {
            self.index(10)?;
        }
        let mut name = if self.eat("s") { Name::default() } else { self.nested(Self::name)? };
        // A number tells apart the entities of one name in one function.
        if self.eat("__") {
            self.index(10)?;
        } else if matches!(self.rest.as_bytes(), [b'_', b'0'..=b'9', ..]) {
            self.take(2)?;
        }
        name.text = format!("{function}::{}", name.text);
        self.charge(name.text.len()).map(|()| name)
    }

    fn unqualified_name(&mut self, scope: &str) -> Option<String> {
        // This marks internal linkage.
        self.eat("L");
        let mut text = match self.peek() {
            b'0'..=b'9' => self.identifier()?.to_owned(),
            kind @ (b'C' | b'D') => {
                let inherits = self.eat("CI");
                self.take(if inherits { 1 } else { 2 })
                    .filter(|code| code.ends_with(|last: char| last.is_ascii_digit()))?;
                if inherits {
                    self.any_type()?;
                }
                let class = Path::parse(scope).steps.pop()?.name;
                if kind == b'D' { format!("~{class}") } else { class }
            }
            _ if self.eat("Ut") => format!("{{unnamed type#{}}}", self.index(10)? + 1),
            _ if self.eat("Ul") => {
                let outer = std::mem::take(&mut self.arguments);
                let parameters = self.parameters()?;
                self.arguments = outer;
                self.expect("E")?;
                format!("{{lambda{parameters}#{}}}", self.index(10)? + 1)
            }
            _ if self.eat("cv") => format!("operator {}", self.conversion_type()?),
            _ if self.eat("li") => format!("operator\"\" {}", self.identifier()?),
            _ => format!("operator{}", self.operator()?.0),
        };
        while self.eat("B") {
            text = text + "[abi:" + self.identifier()? + "]";
        }
        Some(text)
    }

    fn identifier(&mut self) -> Option<&'a str> {
        let length = self.take_while(u8::is_ascii_digit).parse().ok()?;
        self.take(length)
            .map(|text| if text.starts_with("_GLOBAL__N") { "(anonymous namespace)" } else { text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `c++filt` has them, less return types and the space in `> >`.
    const NAMES: [(&str, &str); 11] = [
        ("NK4shop4Cart5totalEPKci", "shop::Cart::total(char const*, int) const"),
        ("N4shop4CartIiED2Ev", "shop::Cart<int>::~Cart()"),
        ("N4shop3taxIdEET_S1_", "shop::tax<double>(double)"),
        ("NSt6vectorIiSaIiEE9push_backERKi", "std::vector<int, std::allocator<int>>::push_back(int const&)"),
        ("4callPFviEM1AKFivERA3_c", "call(void (*)(int), int (A::*)() const, char (&) [3])"),
        ("4emitIJRicEEvDpOT_", "emit<int&, char>(int&, char&&)"),
        ("ZN1A3runEvENKUliE0_clEi", "A::run()::{lambda(int)#2}::operator()(int) const"),
        ("NK1AcvbEv", "A::operator bool() const"),
        ("N12_GLOBAL__N_15labelB5cxx11Ev", "(anonymous namespace)::label[abi:cxx11]()"),
        ("4pickILb1ELin3EEvv", "pick<true, -3>()"),
        ("3addIiEDTplfp_fp0_ET_S1_", "add<int>(int, int)"),
    ];

    #[test]
    fn names_read_as_binutils_prints_them() {
        for (mangled, text) in NAMES {
            assert_eq!(demangle(mangled).0.as_deref(), Some(text), "{mangled}");
        }
    }

    #[test]
    fn spliced_names_take_bounded_work_and_never_panic() {
        let (mut random, mut readable) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut name = NAMES[random.usize(..NAMES.len())].0.to_owned();
            let other = NAMES[random.usize(..NAMES.len())].0;
            let (from, at) = (random.usize(..other.len()), random.usize(..name.len()));
            let piece = if random.u8(..) < 8 { "é" } else { &other[from..random.usize(from..=other.len())] };
            name.insert_str(at, &piece.repeat(1 << random.usize(..7)));
            let (text, work) = demangle(&name);
            assert!(work < 4 * MAX_WORK, "{name}");
            readable += usize::from(text.is_some_and(|text| !Path::parse(&text).steps.is_empty()));
        }
        assert!(readable > 1000, "{readable}");
    }
}
