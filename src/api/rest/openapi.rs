//! The OpenAPI document, put together from the route table and the operations' declarations.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use actix_web::http::Method;
use utoipa::OpenApi;
use utoipa::openapi::extensions::Extensions;
use utoipa::openapi::path::{ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Components, HttpMethod, Required, Server, Type};

use super::description::{Description, JSON, of_type};
use super::reply::ErrorReply;
use super::route::{Dialect, Route};
use super::routes::ROUTES;
use super::vault::VaultErrors;
use crate::api::console;
use crate::audit::SystemAction;
use crate::operations::Guard;

/// As JSON, and made only when asked for: its structs take megabytes.
pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| document().to_json().expect("the document is JSON"));

/// The derive fills in the title, the version and the licence from `Cargo.toml`.
#[derive(OpenApi)]
struct Base;

fn document() -> utoipa::openapi::OpenApi {
    let mut document = Base::openapi();
    // Relative to this document. The default, `/`, would lead tools out of a proxy's path prefix.
    document.servers = Some(vec![Server::new(".")]);
    let mut components = Components::new();
    components.add_security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    for route in ROUTES.iter() {
        let Description { operation, schemas } = describe(route);
        document.paths.add_path_operation(route.path, vec![method_of(route)], operation);
        for (name, schema) in schemas {
            let earlier = components.schemas.entry(name.clone()).or_insert_with(|| schema.clone());
            assert!(*earlier == schema, "two types are called {name}");
        }
    }
    document.components = Some(components);
    document.extensions = Some(Extensions::from_iter([("x-audit-actions", audit_actions())]));
    document
}

/// Every action that an audit event can have.
fn audit_actions() -> Vec<&'static str> {
    let declared = ROUTES.iter().map(|route| route.declared).chain(console::declarations());
    let audited = declared.filter(|declared| declared.guard != Guard::Probe);
    let actions: BTreeSet<_> =
        audited.map(|declared| declared.action).chain(SystemAction::NAMES.iter().copied()).collect();
    actions.into_iter().collect()
}

fn describe(route: &Route) -> Description {
    let mut description = Description::default();
    for step in &route.describe {
        step(&mut description);
    }
    let error = match route.dialect {
        Dialect::Keyward => description.refer_to::<ErrorReply>(),
        Dialect::Vault => description.refer_to::<VaultErrors>(),
    };
    for (range, meaning) in [("4XX", "Refused. The code says why."), ("503", "Not now; see `Retry-After`.")] {
        description.reply_in_range(range, meaning, Some((JSON, Some(error.clone()))));
    }

    let declared = &route.declared;
    let operation = &mut description.operation;
    operation.operation_id = Some(declared.action.into());
    operation.summary = Some(declared.summary.into());
    operation.tags = declared.action.split('.').next().map(|group| vec![group.into()]);
    operation.extensions = Some(Extensions::from_iter([("x-class", declared.class.name())]));
    let bearer = SecurityRequirement::new("bearer", Vec::<String>::new());
    operation.security = Some((declared.guard == Guard::Credential).then_some(bearer).into_iter().collect());
    for name in route.path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')) {
        let kind = if name == "version" { Type::Integer } else { Type::String };
        let parameter = ParameterBuilder::new()
            .name(name)
            .parameter_in(ParameterIn::Path)
            .required(Required::True)
            .schema(Some(of_type(kind)));
        operation.parameters.get_or_insert_default().push(parameter.build().into());
    }
    description
}

fn method_of(route: &Route) -> HttpMethod {
    match route.method {
        Method::POST => HttpMethod::Post,
        Method::PUT => HttpMethod::Put,
        Method::PATCH => HttpMethod::Patch,
        Method::DELETE => HttpMethod::Delete,
        _ => HttpMethod::Get,
    }
}
