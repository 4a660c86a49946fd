//! Mistakes in a rule that can be found without running it.

use cel::IdedExpr;
use cel::common::ast::{EntryExpr, Expr};
use execproof_evidence::text::{did_you_mean, near_matches, quoted};

use super::Variables;

const FUNCTIONS: [&str; 9] =
    ["size", "contains", "startsWith", "endsWith", "matches", "int", "uint", "double", "string"];
const MACROS: [&str; 6] = ["has", "all", "exists", "exists_one", "map", "filter"];

pub fn check(expression: &IdedExpr, variables: Variables, max_depth: u16) -> Result<(), String> {
    let fields = variables.iter().flat_map(|(_, fields)| *fields).copied().collect();
    let names = variables.iter().map(|(name, _)| *name).collect();
    Vetting { names, fields, max_depth }.visit(expression, 0)
}

struct Vetting<'a> {
    names: Vec<&'a str>,
    fields: Vec<&'a str>,
    max_depth: u16,
}

impl<'a> Vetting<'a> {
    fn visit(&mut self, expression: &'a IdedExpr, depth: u16) -> Result<(), String> {
        if depth > self.max_depth {
            return Err(format!("it is nested more than {} levels deep", self.max_depth));
        }
        let depth = depth + 1;
        match &expression.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) => known("variable", name, &self.names),
            Expr::Select(select) => {
                self.visit(&select.operand, depth)?;
                known("field", &select.field, &self.fields)
            }
            Expr::Call(call) => {
                if MACROS.contains(&call.func_name.as_str()) {
                    return Err(format!("{} has the wrong arguments", call.func_name));
                }
                // Operators have names that nobody can type.
                if call.func_name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_') {
                    known("function", &call.func_name, &[&FUNCTIONS[..], &MACROS].concat())?;
                }
                call.target
                    .as_deref()
                    .into_iter()
                    .chain(&call.args)
                    .try_for_each(|part| self.visit(part, depth))
            }
            Expr::List(list) => list.elements.iter().try_for_each(|item| self.visit(item, depth)),
            Expr::Map(map) => map.entries.iter().try_for_each(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => {
                    self.visit(&entry.key, depth).and_then(|()| self.visit(&entry.value, depth))
                }
                EntryExpr::StructField(_) => Err("there are no message types here".to_owned()),
            }),
            Expr::Comprehension(each) => {
                self.visit(&each.iter_range, depth)?;
                self.names.extend([each.iter_var.as_str(), &each.accu_var]);
                self.visit(&each.loop_step, depth)?;
                self.names.truncate(self.names.len() - 2);
                Ok(())
            }
            Expr::Struct(_) | Expr::Unspecified => Err("there are no message types here".to_owned()),
        }
    }
}

fn known(what: &str, name: &str, choices: &[&str]) -> Result<(), String> {
    if choices.contains(&name) {
        return Ok(());
    }
    let mut choices: Vec<&str> = choices.iter().copied().filter(|choice| !choice.starts_with('@')).collect();
    choices.sort_unstable();
    choices.dedup();
    let advice = match near_matches(name, &choices).as_slice() {
        [] => format!("; the {what}s are {}", choices.join(", ")),
        near => did_you_mean(near),
    };
    Err(format!("unknown {what} {}{advice}", quoted(name)))
}
