//! A limit on what a rule may cost, which the library lacks.
//!
//! Calls of our own are put into the rule's tree. Reading a variable costs its size, and a loop pays
//! for all its rounds before the first. All that a rule builds comes from what it read or spelled out,
//! so this bounds memory as well as time, and by a count that is the same on every machine.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};
use cel::objects::Key;
use cel::{Context, ExecutionError, IdedExpr, Value};

/// Compiling a regular expression is far dearer than any other step.
const MATCH_STEPS: i64 = 1000;
const BYTES_PER_STEP: usize = 16;

/// The steps that are left.
#[derive(Debug, Default)]
pub struct Meter(AtomicI64);

impl Meter {
    pub fn attach(context: &mut Context<'_, '_>) -> Arc<Self> {
        let meter = Arc::new(Self::default());
        let [pay, read, each] = [(); 3].map(|()| meter.clone());
        let added = [
            context.add_function("@pay", move |steps: i64| pay.spend(steps).map(|()| Value::Bool(true))),
            context.add_function("@read", move |value: Value| read.spend(size(&value)).map(|()| value)),
            context.add_function("@each", move |range: Value, steps: i64| each.items(range, steps)),
        ];
        debug_assert!(added.iter().all(Result::is_ok), "no standard function begins with @");
        meter
    }

    pub fn refill(&self, steps: u32) {
        self.0.store(steps.into(), Ordering::Relaxed);
    }

    pub fn is_spent(&self) -> bool {
        self.0.load(Ordering::Relaxed) < 0
    }

    fn spend(&self, steps: i64) -> Result<(), ExecutionError> {
        let left = self.0.load(Ordering::Relaxed).saturating_sub(steps);
        self.0.store(left, Ordering::Relaxed);
        if left < 0 { Err(ExecutionError::function_error("meter", "spent")) } else { Ok(()) }
    }

    fn items(&self, range: Value, steps: i64) -> Result<Value, ExecutionError> {
        let items = match range {
            Value::List(items) => items,
            // The library would go through a map in an order that differs from run to run.
            Value::Map(map) => {
                let mut keys: Vec<&Key> = map.map.keys().collect();
                keys.sort();
                Arc::new(keys.into_iter().map(Value::from).collect())
            }
            other => return Err(ExecutionError::unsupported_target_type(other)),
        };
        self.spend(steps.saturating_mul(items.len() as i64)).map(|()| Value::List(items))
    }
}

fn size(value: &Value) -> i64 {
    1 + match value {
        Value::String(text) => (text.len() / BYTES_PER_STEP) as i64,
        Value::Bytes(bytes) => (bytes.len() / BYTES_PER_STEP) as i64,
        Value::List(items) => items.iter().map(size).sum(),
        Value::Map(map) => map.map.iter().map(|(key, value)| size(&key.into()) + size(value)).sum(),
        _ => 0,
    }
}

pub fn install(mut expression: IdedExpr) -> IdedExpr {
    rewrite(&mut expression);
    expression
}

/// Returns the steps that one pass over `expression` takes, apart from what it pays for itself.
fn rewrite(expression: &mut IdedExpr) -> i64 {
    if is_variable(expression) {
        let read = call("@read", vec![std::mem::take(expression)]);
        *expression = paid(0, read);
        return 1;
    }
    1 + match &mut expression.expr {
        Expr::Select(select) => rewrite(&mut select.operand),
        Expr::Call(called) => {
            let steps = called.target.as_deref_mut().into_iter().chain(&mut called.args).map(rewrite).sum();
            if called.func_name == "matches" {
                *expression = paid(MATCH_STEPS, std::mem::take(expression));
            }
            steps
        }
        Expr::List(list) => list.elements.iter_mut().map(rewrite).sum(),
        Expr::Map(map) => (map.entries.iter_mut())
            .map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => rewrite(&mut entry.key) + rewrite(&mut entry.value),
                EntryExpr::StructField(field) => rewrite(&mut field.value),
            })
            .sum(),
        Expr::Comprehension(each) => {
            let (once, round) = (rewrite(&mut each.iter_range), rewrite(&mut each.loop_step));
            each.iter_range = call("@each", vec![std::mem::take(&mut each.iter_range), number(round)]);
            once
        }
        Expr::Literal(LiteralValue::String(text)) => (text.len() / BYTES_PER_STEP) as i64,
        Expr::Literal(LiteralValue::Bytes(bytes)) => (bytes.len() / BYTES_PER_STEP) as i64,
        _ => 0,
    }
}

/// A variable or a path into one. A loop's own `@result` is left alone, as the library looks for it.
fn is_variable(expression: &IdedExpr) -> bool {
    match &expression.expr {
        Expr::Ident(name) => !name.starts_with('@'),
        Expr::Select(select) => !select.test && is_variable(&select.operand),
        _ => false,
    }
}

/// Arguments are copied before a function sees them, so a spent meter must be noticed ahead of the call.
fn paid(steps: i64, work: IdedExpr) -> IdedExpr {
    call(operators::CONDITIONAL, vec![call("@pay", vec![number(steps)]), work, number(0)])
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    IdedExpr { id: 0, expr: Expr::Call(CallExpr { func_name: name.to_owned(), target: None, args }) }
}

fn number(value: i64) -> IdedExpr {
    IdedExpr { id: 0, expr: Expr::Literal(LiteralValue::Int(value.into())) }
}
