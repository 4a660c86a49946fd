//! Every place in a file that a schema describes, and values to try there.

use serde_json::{Value, json};

pub struct Place {
    /// A JSON pointer into a file.
    pub path: String,
    /// With what it refers to written out.
    pub schema: Value,
    /// A valid file, but for what it holds at `path`.
    file: Value,
}

impl Place {
    pub fn all(root: &Value) -> Vec<Self> {
        let mut places = vec![Self { path: String::new(), schema: flattened(root, root), file: Value::Null }];
        let mut next = 0;
        while let Some(parent) = places.get(next) {
            let child = |key: &str, schema: &Value, holder: Value| Self {
                path: format!("{}/{key}", parent.path),
                schema: flattened(schema, root),
                file: parent.file_with(holder),
            };
            let mut children =
                Vec::from_iter(parent.schema.get("items").map(|item| child("0", item, json!([null]))));
            for (key, schema) in parent.schema["properties"].as_object().into_iter().flatten() {
                // An entry of a list needs its other keys, which an example has.
                let examples = parent.schema["examples"].as_array().map_or(&[][..], Vec::as_slice);
                let example = examples.iter().find(|example| example.get(key).is_some()).or(examples.first());
                let mut holder = example.cloned().unwrap_or_default();
                holder[key] = Value::Null;
                children.push(child(key, schema, holder));
            }
            places.extend(children);
            next += 1;
        }
        places
    }

    pub fn file_with(&self, value: Value) -> Value {
        let mut file = self.file.clone();
        *file.pointer_mut(&self.path).unwrap() = value;
        file
    }

    /// `None` unless this is a key.
    pub fn file_without(&self) -> Option<Value> {
        let (mut file, (parent, key)) = (self.file.clone(), self.path.rsplit_once('/')?);
        file.pointer_mut(parent)?.as_object_mut()?.remove(key);
        Some(file)
    }

    /// Where text belongs, the reader also takes a number, a flag or nothing, and the schema does not.
    pub fn is_lenient_about(&self, value: &Value) -> bool {
        let wants_text = self.schema["type"] == "string" || self.schema["enum"].is_array();
        wants_text && matches!(value, Value::Null | Value::Bool(_) | Value::Number(_))
    }

    /// Values of every type, those that the schema names, and both sides of each of its limits.
    pub fn trials(&self) -> Vec<Value> {
        let schema = &self.schema;
        let mut values = vec![json!(null), json!([]), json!({}), json!({"Unknown": 1}), json!("")];
        // Whether other text is an expression, no schema can say.
        if !self.path.ends_with("/Require") {
            values.extend([
                json!(true),
                json!(-1),
                json!(0),
                json!(1),
                json!(2),
                json!(0.5),
                json!(1_u64 << 40),
            ]);
            values.extend(
                ["word", "a/b", "1h30m", "1.5h", "0x10-0x20", "2026-02-19", "pkg:npm/a"].map(Value::from),
            );
            values.push("a".repeat(5000).into());
        }
        values
            .extend(["enum", "examples"].iter().filter_map(|key| schema[key].as_array()).flatten().cloned());
        for (limit, outward) in [("minimum", -1), ("maximum", 1)] {
            match (schema[limit].as_i64(), schema[limit].as_f64()) {
                (_, Some(edge)) if schema["type"] == "number" => {
                    values.extend([edge, edge + outward as f64 / 1e6].map(Value::from))
                }
                (Some(edge), _) => values.extend([edge, edge + outward].map(Value::from)),
                _ => {}
            }
        }
        if let Some(longest) = schema["maxLength"].as_u64() {
            let example = schema["examples"][0].as_str().unwrap();
            let filler = if self.path.ends_with("/Require") { " " } else { "a" };
            let fill = |length| json!(example.to_owned() + &filler.repeat(length as usize - example.len()));
            values.extend([longest, longest + 1].map(fill));
        }
        if let Some(item) = schema.get("items") {
            let entry = |number: u64| {
                let mut entry = item.pointer("/examples/0").or(item.pointer("/enum/0")).unwrap().clone();
                if let Some(name) = entry.get_mut("Name") {
                    *name = json!(format!("rule-{number}"));
                }
                entry
            };
            // With no limit in the schema, a long list shows one in the reader.
            let most = schema["maxItems"].as_u64().unwrap_or(5000);
            values.push(entry(0));
            values.extend([1, most, most + 1].map(|count| (0..count).map(entry).collect()));
        }
        values
    }
}

/// One object with the keywords of `schema`, of what it refers to, and of its alternatives.
fn flattened(schema: &Value, root: &Value) -> Value {
    let mut flat = schema.as_object().unwrap().clone();
    let target = schema["$ref"].as_str().map(|place| root.pointer(&place[1..]).unwrap());
    for other in target.into_iter().chain(schema["anyOf"].as_array().into_iter().flatten()) {
        for (key, value) in flattened(other, root).as_object().unwrap() {
            flat.entry(key).or_insert_with(|| value.clone());
        }
    }
    if let Some(item) = flat.get_mut("items") {
        *item = flattened(item, root);
    }
    flat.into()
}
