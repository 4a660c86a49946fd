//! Custom rules in CEL, with limits on length, depth and cost, and no way to learn the time.

mod meter;
mod vet;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use cel::{Context, ExecutionError, IdedExpr, Value};
use execproof_evidence::text::{printable, quoted, shortened};

use self::meter::Meter;

const MAX_EXPRESSION_BYTES: usize = 2048;
const MAX_DEPTH: u16 = 24;
/// The parser recurses once for each operator of a chain, which only the length bounds.
const PARSER_STACK_BYTES: usize = 256 << 20;

/// The variables of one kind of rule, each with its fields or those of its items.
pub(crate) type Variables = &'static [(&'static str, &'static [&'static str])];

#[derive(Debug, Clone)]
pub struct Rule {
    pub name: String,
    pub source: String,
    metered: IdedExpr,
}

/// Why a rule is neither true nor false. The words are ours, since they end up in proofs, and the
/// library's own print maps in no fixed order.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unevaluable {
    #[error("there is no field {}", quoted(.0))]
    NoField(String),
    #[error("there is no {} here", quoted(.0))]
    NoVariable(String),
    #[error("it takes more than {0} steps")]
    TooCostly(u32),
    #[error("it gives neither true nor false")]
    NotBoolean,
    #[error("an operation does not fit its values, such as null, a wrong type or a zero divisor")]
    Operation,
}

/// The values that rules are tested on.
pub struct Facts {
    context: Context<'static, 'static>,
    meter: Arc<Meter>,
    budget: u32,
}

impl Rule {
    pub(crate) fn compile(name: String, source: &str, variables: Variables) -> Result<Self, String> {
        if source.len() > MAX_EXPRESSION_BYTES {
            return Err(format!(
                "it is longer than {MAX_EXPRESSION_BYTES} bytes; split it into several rules"
            ));
        }
        let compile = || {
            let parser = cel::Env::stdlib().parser().enable_optional_syntax(false);
            let parsed = parser.max_recursion_depth(MAX_DEPTH).error_recovery_limit(1).parse(source);
            let expression = parsed.map_err(|errors| match errors.errors.first() {
                Some(error) => {
                    let problem = error.msg.split(" expecting ").next().unwrap_or_default();
                    format!(
                        "not valid CEL at column {}: {}",
                        error.pos.1,
                        printable(&shortened(problem, 200))
                    )
                }
                None => "not valid CEL".to_owned(),
            })?;
            vet::check(&expression, variables, MAX_DEPTH).map(|()| meter::install(expression))
        };
        let metered = std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().stack_size(PARSER_STACK_BYTES).spawn_scoped(scope, compile);
            let thread = thread.map_err(|error| format!("cannot start the CEL parser: {error}"))?;
            thread.join().unwrap_or_else(|_| Err("not valid CEL".to_owned()))
        })?;
        Ok(Self { name, source: source.trim().to_owned(), metered })
    }

    pub fn holds(&self, facts: &Facts) -> Result<bool, Unevaluable> {
        facts.meter.refill(facts.budget);
        let value = facts.context.resolve(&self.metered);
        // `||` and `exists` swallow errors, so the value alone would not tell.
        if facts.meter.is_spent() {
            return Err(Unevaluable::TooCostly(facts.budget));
        }
        match value {
            Ok(Value::Bool(holds)) => Ok(holds),
            Ok(_) => Err(Unevaluable::NotBoolean),
            Err(ExecutionError::NoSuchKey(key)) => Err(Unevaluable::NoField(key.to_string())),
            Err(ExecutionError::UndeclaredReference(name)) => Err(Unevaluable::NoVariable(name.to_string())),
            Err(_) => Err(Unevaluable::Operation),
        }
    }
}

impl Facts {
    /// Each test of a rule may take `budget` steps.
    pub(crate) fn new(budget: u32) -> Self {
        let mut context = Context::default();
        let meter = Meter::attach(&mut context);
        Self { context, meter, budget }
    }

    pub(crate) fn set(&mut self, name: &str, value: serde_json::Value) {
        self.context.add_variable_from_value(name, convert(value));
    }
}

impl fmt::Debug for Facts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Facts").field("budget", &self.budget).finish_non_exhaustive()
    }
}

/// The library would make counts unsigned, and CEL does not add `1` to an unsigned number.
fn convert(value: serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match value {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(flag),
        Json::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().map_or(Value::Null, Value::Float), Value::Int)
        }
        Json::String(text) => text.into(),
        Json::Array(items) => items.into_iter().map(convert).collect::<Vec<_>>().into(),
        Json::Object(fields) => {
            fields.into_iter().map(|(key, value)| (key, convert(value))).collect::<HashMap<_, _>>().into()
        }
    }
}
