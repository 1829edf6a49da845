//! One request, as a page's handlers see it, and their ways to answer.

use std::ops::Deref;
use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_DISPOSITION, LOCATION};
use askama::Template;

use super::assets::HTML;
use super::context::{Context, Viewer};
use super::form::Form;
use super::routes::Operation;
use super::session::require_same_origin;
use crate::api::rest::body::Incoming;
use crate::api::rest::reply::{Reply, respond};
use crate::api::visit::{Guard, RequestContext};
use crate::audit::Call;
use crate::broker::Unsealed;
use crate::support::error::{Error, Result, refuse};
use crate::support::text::truncated;

pub struct Request {
    visit: RequestContext,
    pub cx: Rc<Context>,
}

impl Deref for Request {
    type Target = RequestContext;

    fn deref(&self) -> &RequestContext {
        &self.visit
    }
}

impl Request {
    /// No handler sees a form that has not passed both checks against forgery.
    pub async fn admit(
        mut visit: RequestContext,
        cx: Rc<Context>,
        operation: &Operation,
        payload: Option<Payload>,
    ) -> Result<Self> {
        if let Some(viewer) = Viewer::of(&visit) {
            cx.viewer.get_or_init(|| viewer);
        }
        if cx.query.pairs().any(|(_, value)| value.contains('\0')) {
            refuse!(Invalid, "the address holds a NUL; leave it out");
        }
        // Only what is surely an id: anything else in a path might be a misplaced secret.
        if let Ok(id) = uuid::Uuid::try_parse(&cx.parameter("id")) {
            visit.call().on(id);
        }
        if let Some(mut payload) = payload {
            require_same_origin(&cx.head)?;
            let mut incoming = Incoming::new(&cx.head, &mut payload, visit.room(), operation.largest_body)?;
            let form = Form::read(&visit.wait_on_caller(incoming.finish()).await?);
            cx.session.check_form_token(operation.guard == Guard::Token, form.text("_csrf"))?;
            cx.submitted.get_or_init(|| form);
        }
        Ok(Self { visit, cx })
    }

    pub fn path(&self, name: &str) -> String {
        self.cx.parameter(name)
    }

    pub fn form(&self) -> &Form {
        self.cx.submitted.get_or_init(Form::default)
    }

    /// Makes a change, and goes back to the form's page.
    pub async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Unsealed, &Call) -> Result<T> + Send + 'static,
    ) -> Reply {
        self.run(work).await?;
        self.done_at(&self.cx.here())
    }

    pub fn done_at(&self, place: &str) -> Reply {
        self.cx.session.note_done(self.call().action());
        Ok(redirect(place))
    }
}

pub fn html(page: impl Template) -> Reply {
    Ok(respond(StatusCode::OK).content_type(HTML).body(page.render().map_err(Error::internal)?))
}

pub fn redirect(place: &str) -> HttpResponse {
    respond(StatusCode::SEE_OTHER).insert_header((LOCATION, place)).finish()
}

/// `name` may be free text.
pub fn download(name: &str, extension: &str, content: String) -> Reply {
    let words = name.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let stem = ["keyward"].into_iter().chain(words).collect::<Vec<_>>().join("-");
    let disposition = format!("attachment; filename=\"{}.{extension}\"", truncated(&stem, 96));
    Ok(respond(StatusCode::OK)
        .content_type("application/octet-stream")
        .insert_header((CONTENT_DISPOSITION, disposition))
        .body(content))
}
