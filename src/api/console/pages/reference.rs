//! The API reference, drawn from the OpenAPI document.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde_json::Value;

use super::prelude::*;
use crate::api::rest::openapi::DOCUMENT;
use crate::api::rest::routes::ROUTES;

/// Schemas may refer to themselves.
const MAX_DEPTH: usize = 4;

static GROUPS: LazyLock<BTreeMap<String, Vec<Endpoint>>> = LazyLock::new(|| {
    let document = Document(serde_json::from_str(&DOCUMENT).unwrap_or_default());
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for route in ROUTES.iter() {
        let method = route.method.as_str();
        let operation = &document.0["paths"][route.path][method.to_lowercase()];
        let endpoint = document.endpoint(method, route.path, operation);
        groups.entry(text(&operation["tags"][0])).or_default().push(endpoint);
    }

    groups
});

#[derive(Template)]
#[template(path = "reference.html")]
struct Reference<'a> {
    cx: &'a Context,
    groups: Vec<&'a str>,
    group: &'a str,
    endpoints: &'a [Endpoint],
}

struct Endpoint {
    method: String,
    path: String,
    action: String,
    summary: String,
    is_open: bool,
    /// The parameters, the body and each reply.
    parts: Vec<(String, Vec<Member>)>,
}

struct Member {
    name: String,
    kind: String,
    is_required: bool,
    description: String,
}

pub async fn show(request: Request) -> Reply {
    let group =
        request.cx.query.given("group").filter(|group| GROUPS.contains_key(*group)).unwrap_or("certificate");
    let endpoints = GROUPS.get(group).map(Vec::as_slice).unwrap_or_default();
    html(Reference { cx: &request.cx, groups: GROUPS.keys().map(String::as_str).collect(), group, endpoints })
}

struct Document(Value);

impl Document {
    fn endpoint(&self, method: &str, path: &str, operation: &Value) -> Endpoint {
        let parameters = items(&operation["parameters"]).map(|parameter| Member {
            name: text(&parameter["name"]),
            kind: self.kind(&parameter["schema"], MAX_DEPTH),
            is_required: parameter["required"] == true,
            description: text(&parameter["description"]),
        });
        let body_of = |part: &Value| self.members(&part["content"]["application/json"]["schema"], MAX_DEPTH);
        let mut parts = vec![
            ("Parameters".into(), parameters.collect::<Vec<_>>()),
            ("Body".into(), body_of(&operation["requestBody"])),
        ];
        parts.retain(|(_, members)| !members.is_empty());
        let replies = operation["responses"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(status, _)| status.starts_with('2'));
        parts.extend(
            replies.map(|(status, reply)| {
                (format!("{status}: {}", text(&reply["description"])), body_of(reply))
            }),
        );
        Endpoint {
            method: method.into(),
            path: path.into(),
            action: text(&operation["operationId"]),
            summary: format!("{} {}", text(&operation["summary"]), text(&operation["description"])),
            is_open: items(&operation["security"]).next().is_none(),
            parts,
        }
    }

    fn resolved<'a>(&'a self, schema: &'a Value) -> &'a Value {
        schema["$ref"]
            .as_str()
            .and_then(|name| self.0.pointer(name.trim_start_matches('#')))
            .unwrap_or(schema)
    }

    fn members(&self, schema: &Value, depth: usize) -> Vec<Member> {
        let schema = self.resolved(schema);
        let own = schema["properties"].as_object().into_iter().flatten().map(|(name, property)| Member {
            name: name.clone(),
            kind: self.kind(property, MAX_DEPTH),
            is_required: items(&schema["required"]).any(|each| each == name),
            description: [property]
                .into_iter()
                .chain(variants(property))
                .map(|part| text(&part["description"]))
                .collect(),
        });
        own.chain(variants(schema).filter(|_| depth > 0).flat_map(|part| self.members(part, depth - 1)))
            .collect()
    }

    fn kind(&self, schema: &Value, depth: usize) -> String {
        let schema = self.resolved(schema);
        let mut kinds =
            words::each(if schema["enum"].is_array() { &schema["enum"] } else { &schema["type"] });
        if depth > 0 && schema["items"].is_object() {
            return format!("list of {}", self.kind(&schema["items"], depth - 1));
        }
        kinds.extend(variants(schema).filter(|_| depth > 0).map(|part| self.kind(part, depth - 1)));
        kinds.retain(|kind| !kind.is_empty() && kind != "null");
        kinds.dedup();
        kinds.join(" | ")
    }
}

fn variants(schema: &Value) -> impl Iterator<Item = &Value> {
    items(&schema["allOf"]).chain(items(&schema["oneOf"]))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace('`', "")
}
