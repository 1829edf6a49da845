//! The OpenAPI document, put together from the route table.

use std::sync::LazyLock;

use utoipa::OpenApi;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn, PathItem};
use utoipa::openapi::schema::AnyOf;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Schema, Type};

use super::reply::ErrorReply;
use super::routes::{Dialect, ROUTES, Route};
use super::vault::VaultErrors;
use crate::api::visit::Guard;

/// As JSON, and made only when asked for: its structs take megabytes.
pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| document().to_json().expect("the document is JSON"));

/// With the schemas that only a query parameter or the error reply refers to.
#[derive(OpenApi)]
#[openapi(components(schemas(ErrorReply, VaultErrors, crate::engines::certificates::Delivery)))]
struct Base;

fn document() -> utoipa::openapi::OpenApi {
    let mut whole = Base::openapi();
    for route in ROUTES {
        let mut one = (route.document)();
        for (path, item) in &mut one.paths.paths {
            operations_of(item).for_each(|operation| complete(operation, path, route));
        }
        // Merging keeps the first schema of each name, whatever the others say.
        for (name, schema) in one.components.iter().flat_map(|own| &own.schemas) {
            let earlier = whole.components.as_ref().and_then(|all| all.schemas.get(name));
            assert!(earlier.is_none_or(|earlier| earlier == schema), "two types are called {name}");
        }
        whole.merge(one);
    }
    let components = whole.components.get_or_insert_default();
    components.add_security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    let replies = components.schemas.iter_mut().filter(|(name, _)| name.starts_with("Response_Answers_"));
    replies.for_each(|(_, reply)| allow_overlap(reply));
    whole
}

/// A single transit result has no required field, so a batch fits its schema too, which `oneOf` forbids.
fn allow_overlap(reply: &mut RefOr<Schema>) {
    if let RefOr::T(Schema::Object(reply)) = reply
        && let Some(RefOr::T(data)) = reply.properties.get_mut("data")
        && let Schema::OneOf(forms) = data
    {
        let mut any = AnyOf::new();
        any.items = std::mem::take(&mut forms.items);
        *data = Schema::AnyOf(any);
    }
}

fn operations_of(item: &mut PathItem) -> impl Iterator<Item = &mut Operation> {
    [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete].into_iter().flatten()
}

/// Adds what all operations have in common, so that no handler has to repeat it.
fn complete(operation: &mut Operation, path: &str, route: &Route) {
    operation.operation_id = Some(route.action.into());
    operation.tags = route.action.split('.').next().map(|group| vec![group.into()]);
    let bearer = SecurityRequirement::new("bearer", Vec::<String>::new());
    operation.security = Some((route.guard == Guard::Token).then_some(bearer).into_iter().collect());
    for name in path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')) {
        let kind = if name == "version" { Type::Integer } else { Type::String };
        let parameter =
            ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path).required(Required::True);
        operation
            .parameters
            .get_or_insert_default()
            .push(parameter.schema(Some(ObjectBuilder::new().schema_type(kind))).build().into());
    }
    for (range, description) in
        [("4XX", "Refused. The code says why."), ("503", "Not now; see `Retry-After`.")]
    {
        let schema = if route.dialect == Dialect::Vault { "VaultErrors" } else { "ErrorReply" };
        let error = Content::new(Some(Ref::from_schema_name(schema)));
        let response = ResponseBuilder::new().description(description).content("application/json", error);
        operation.responses.responses.insert(range.into(), response.into());
    }
}
