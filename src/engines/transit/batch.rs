//! One item or many: how a request splits into items, and their results join into a reply.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::fields::{Encoded, Number, optional};
use super::unsupported;
use crate::audit::Call;
use crate::support::error::{Code, ErrorClass, Result, refuse};

const MAX_REFERENCE: usize = 4096;

/// Declares a request, which is either one item itself or has a list of them in `batch_input`.
macro_rules! request {
    ($request:ident of $item:ident { $($(#[$attribute:meta])* $field:ident: $type:ty,)+ } and { $($(#[$own_attribute:meta])* $own:ident: $own_type:ty,)* }) => {
        #[derive(serde::Deserialize, utoipa::ToSchema)]
        pub struct $item {
            $($(#[$attribute])* $field: Option<$type>,)+
            /// Comes back with the item's result.
            reference: Option<String>,
        }

        #[derive(serde::Deserialize, utoipa::ToSchema)]
        pub struct $request {
            $($(#[$attribute])* $field: Option<$type>,)+
            $($(#[$own_attribute])* $own: Option<$own_type>,)*
            /// In place of the fields that an item has.
            #[schema(value_type = Option<Vec<$item>>, min_items = 1, max_items = 10000)]
            batch_input: Option<$crate::support::json::AtMost<$item, { $crate::support::limits::MAX_BATCH_ITEMS }>>,
        }

        impl $request {
            pub fn into_batch(mut self) -> Batch<$item, Self> {
let own = $item { $($field: self.$field.take(),)+ reference: None };
let list = self.batch_input.take();
                let passed_over = [$((stringify!($field), own.$field.as_ref().is_some_and(Given::is_given)),)+];
                let passed_over = passed_over.into_iter().filter(|(_, given)| *given && list.is_some()).map(|(name, _)| name);
                Batch {
                    passed_over: passed_over.collect(),
                    is_list: list.is_some(),
                    items: list.map_or_else(|| vec![own], |list| list.0),
                    reference: |item| item.reference.as_deref(),
                    options: self,
                }
            }
        }
    };
}
pub(super) use request;

/// Clients fill the fields that they do not use with empty values.
pub trait Given {
    fn is_given(&self) -> bool;
}

impl Given for Encoded {
    fn is_given(&self) -> bool {
        self.is_filled()
    }
}

impl Given for Number {
    fn is_given(&self) -> bool {
        self.0 != 0
    }
}

impl Given for super::Versioned {
    fn is_given(&self) -> bool {
        self.is_filled()
    }
}

pub struct Batch<I, O> {
    pub(super) items: Vec<I>,
    pub(super) is_list: bool,
    pub(super) reference: fn(&I) -> Option<&str>,
    pub(super) options: O,
    /// Fields that were given beside `batch_input`, where they have no effect.
    pub(super) passed_over: Vec<&'static str>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Answers<T> {
    One(T),
    Many { batch_results: Vec<Listed<T>> },
}

#[derive(Serialize, ToSchema)]
pub struct Listed<T> {
    #[serde(flatten)]
    result: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    reference: String,
}

pub struct Answer<T> {
    /// The HTTP status that these clients expect.
    pub status: u16,
    pub data: T,
    pub warnings: Vec<Cow<'static, str>>,
}

impl<T> Answer<T> {
    pub fn ok(data: T) -> Self {
        Self { status: 200, data, warnings: Vec::new() }
    }
}

impl<I, O> Batch<I, O> {
    /// Whether the items have a context. Either all do or none.
    pub(super) fn has_context(&self, context: fn(&I) -> &Option<Encoded>) -> Result<bool> {
        let has = |item| !optional("", context(item)).is_ok_and(<[u8]>::is_empty);
        let first = self.items.first().is_some_and(has);
        if self.items.iter().any(|item| has(item) != first) {
            refuse!(
                Invalid,
                "context should be set either in all the request blocks or in none; split the batch"
            );
        }
        Ok(first)
    }

    pub(super) fn check(&self) -> Result<()> {
        if let Some(field) = self.passed_over.iter().find(|field| matches!(**field, "nonce" | "signature")) {
            return Err(unsupported(&format!("a caller's {field}")));
        }
        let is_long = |item| (self.reference)(item).is_some_and(|text| text.len() > MAX_REFERENCE);
        if self.items.is_empty() || self.items.iter().any(is_long) {
            refuse!(
                Invalid,
                "batch_input is empty, or a reference is over {MAX_REFERENCE} bytes; send some items with short references"
            );
        }
        Ok(())
    }

    /// Bad input fails its own item, and any other fault the whole call. `failing` gives the status
    /// for when some items fail and for when all do.
    pub(super) fn each<T: Default>(
        &self,
        call: &Call,
        failing: (u16, u16),
        mut work: impl FnMut(&I) -> Result<T>,
    ) -> Result<Answer<Answers<T>>> {
        if let ([only], false) = (&self.items[..], self.is_list) {
            return work(only).map(Answers::One).map(Answer::ok);
        }
        let mut listed = |item| {
            let reference = (self.reference)(item).unwrap_or_default().into();
            match work(item) {
                Ok(result) => Ok(Listed { result, error: None, reference }),
                Err(error) if matches!(error.code.class(), ErrorClass::BadInput | ErrorClass::TooLarge) => {
                    Ok(Listed {
                        result: T::default(),
                        error: Some(format!("{}: {error}", error.code.name())),
                        reference,
                    })
                }
                Err(error) => Err(error),
            }
        };
        let batch_results = self.items.iter().map(&mut listed).collect::<Result<Vec<_>>>()?;
        let failed = batch_results.iter().filter(|result| result.error.is_some()).count();
        call.note("items", self.items.len()).note("failed", failed);
        let warning = |field| format!("{field} beside batch_input has no effect; put it in each item").into();
        Ok(Answer {
            status: match failed {
                0 => 200,
                _ if failed < self.items.len() => failing.0,
                _ => failing.1,
            },
            data: Answers::Many { batch_results },
            warnings: self.passed_over.iter().map(warning).collect(),
        })
    }
}

/// The statuses of an operation that fails as a whole if an item does, unless the caller asks otherwise.
pub fn strictly(partial_failure_response_code: Option<Number>) -> Result<(u16, u16)> {
    match partial_failure_response_code.map_or(0, |code| code.0) {
        0 => Ok((400, 400)),
        code @ (200..=203 | 206..=299 | 400..=499) => Ok((code as u16, 400)),
        _ => Err(Code::Invalid.with_message(
            "partial_failure_response_code is not a 2xx or 4xx status that has a body; give one such as 207",
        )),
    }
}
