//! What one route adds to the OpenAPI document.

use actix_web::http::StatusCode;
use utoipa::ToSchema;
use utoipa::openapi::path::Operation;
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::schema::{OneOfBuilder, SchemaType};
use utoipa::openapi::{Content, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Schema, Type};

pub const JSON: &str = "application/json";

#[derive(Default)]
pub struct Description {
    pub operation: Operation,
    /// The named schemas that the operation refers to.
    pub schemas: Vec<(String, RefOr<Schema>)>,
}

impl Description {
    pub fn body<T: ToSchema>(&mut self) {
        let content = Content::new(Some(self.refer_to::<T>()));
        let body = RequestBodyBuilder::new().content(JSON, content).required(Some(Required::True));
        self.operation.request_body = Some(body.build().into());
    }

    pub fn make_body_optional(&mut self) {
        let Some(RefOr::T(body)) = &mut self.operation.request_body else { return };
        body.required = None;
        for content in body.content.values_mut() {
            let RefOr::T(content) = content else { continue };
            let or_null = |schema| OneOfBuilder::new().item(schema).item(of_type(Type::Null)).into();
            content.schema = content.schema.take().map(or_null);
        }
    }

    pub fn json_reply<T: ToSchema>(&mut self, status: StatusCode) {
        let schema = self.refer_to::<T>();
        self.reply(status, Some((JSON, Some(schema))));
    }

    /// `content` is the media type, and its schema if it has one.
    pub fn reply(&mut self, status: StatusCode, content: Option<(&str, Option<RefOr<Schema>>)>) {
        let meaning = match status {
            StatusCode::ACCEPTED => "A device or a replica has yet to finish it",
            StatusCode::NOT_MODIFIED => "As in `If-None-Match`",
            StatusCode::BAD_REQUEST => "Refused; or a batch with failed items, in the form of a 200",
            _ => status.canonical_reason().unwrap_or_default(),
        };
        self.reply_in_range(status.as_str(), meaning, content);
    }

    pub fn reply_in_range(
        &mut self,
        range: &str,
        meaning: &str,
        content: Option<(&str, Option<RefOr<Schema>>)>,
    ) {
        let mut reply = ResponseBuilder::new().description(meaning);
        if let Some((media_type, schema)) = content {
            reply = reply.content(media_type, Content::new(schema));
        }
        self.operation.responses.responses.insert(range.into(), reply.into());
    }

    pub fn refer_to<T: ToSchema>(&mut self) -> RefOr<Schema> {
        T::schemas(&mut self.schemas);
        self.define(T::name().into(), T::schema())
    }

    pub fn define(&mut self, name: String, schema: RefOr<Schema>) -> RefOr<Schema> {
        let reference = Ref::from_schema_name(&name);
        self.schemas.push((name, schema));
        reference.into()
    }
}

pub fn of_type(kind: Type) -> RefOr<Schema> {
    ObjectBuilder::new().schema_type(SchemaType::new(kind)).into()
}
