//! One operation on its way through the broker, gathering what its event will say.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use uuid::Uuid;

use super::SystemAction;
use super::event::{Event, Outcome};
use super::writer::Message;
use crate::crypto::random;
use crate::store::{Db, Durability, Tx};
use crate::support::error::{Code, ErrorClass, Result};
use crate::support::text;
use crate::support::time::Time;

/// Of anything that a caller chose.
const MAX_TEXT: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ActorKind {
    Principal,
    Device,
    /// A background job, or an offline command.
    System,
}

pub struct Actor {
    pub kind: ActorKind,
    pub id: String,
    pub name: String,
}

#[derive(Clone, Default)]
pub struct Origin {
    pub ip: Option<IpAddr>,
    pub user_agent: Option<String>,
    /// Ties the reply, the log and the event together.
    pub request_id: Option<String>,
}

impl Origin {
    pub fn new(ip: Option<IpAddr>, user_agent: Option<String>) -> Self {
        // Counted from a random start, which spares each call a trip to the kernel.
        static NEXT: LazyLock<(u64, AtomicU64)> = LazyLock::new(|| {
            (u64::from_ne_bytes(random::bytes()), u64::from_ne_bytes(random::bytes()).into())
        });
        let id = Uuid::from_u64_pair(NEXT.0, NEXT.1.fetch_add(1, Ordering::Relaxed));
        let request_id = id.hyphenated().encode_lower(&mut Uuid::encode_buffer()).to_owned();
        Self { ip, user_agent, request_id: Some(request_id) }
    }
}

/// Something that let a call through, and that must still hold when the call commits a change.
pub trait Precondition: Send + Sync {
    fn check(&self, tx: &mut Tx) -> Result<()>;
}

pub struct Call {
    origin: Origin,
    draft: Mutex<Draft>,
    /// Where the event goes if the call is dropped before it has one.
    last_resort: Option<Sender<Message>>,
}

#[derive(Default)]
struct Draft {
    action: &'static str,
    by_system: bool,
    actor: Option<Arc<Actor>>,
    target: Option<String>,
    details: BTreeMap<Cow<'static, str>, Value>,
    credential: Option<Arc<dyn Precondition>>,
    grants: Vec<Arc<dyn Precondition>>,
    /// One of its events went to the outbox, from where the writer has yet to add it to the chain.
    used_outbox: bool,
    /// The outcome of the last event that was written for it.
    recorded: Option<Option<Code>>,
}

impl Call {
    pub(super) fn new(action: &'static str, origin: Origin, last_resort: Option<Sender<Message>>) -> Self {
        Self { origin, draft: Mutex::new(Draft { action, ..Draft::default() }), last_resort }
    }

    /// For a call that no audit writer is there for, or that is not audited.
    pub fn unattached(action: &'static str, origin: Origin) -> Self {
        Self::new(action, origin, None)
    }

    pub fn by_system(action: SystemAction) -> Self {
        let call = Self::new(action.name(), Origin::default(), None);
        call.draft.lock().by_system = true;
        call
    }

    pub fn action(&self) -> &'static str {
        self.draft.lock().action
    }

    /// For a route that learns from its body which operation it is.
    pub fn set_action(&self, action: &'static str) {
        self.draft.lock().action = action;
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.origin.ip
    }

    pub fn request_id(&self) -> Option<&str> {
        self.origin.request_id.as_deref()
    }

    pub fn made_by(&self, actor: &Arc<Actor>) -> &Self {
        self.draft.lock().actor = Some(actor.clone());
        self
    }

    pub fn on(&self, target: impl ToString) -> &Self {
        self.draft.lock().target = Some(target.to_string());
        self
    }

    /// For a name that a caller chose, which may be a token in the wrong place.
    pub fn on_name(&self, name: &str) -> &Self {
        let shown = text::redact_api_token(name);
        if shown != name {
            // A key can have such a name too, and must not be able to hide behind it.
            self.note("target_sha256", hex::encode(&Sha256::digest(name)[..8]));
        }
        self.on(shown)
    }

    pub fn authenticated_by(&self, credential: Arc<dyn Precondition>) {
        self.draft.lock().credential = Some(credential);
    }

    pub fn allowed_by(&self, grant: Arc<dyn Precondition>) {
        self.draft.lock().grants.push(grant);
    }

    /// Fails if the caller has lost its access since the call began, which may be long ago. It comes
    /// first in a transaction, since the change itself may revoke the caller's credential.
    pub fn check_access(&self, tx: &mut Tx) -> Result<()> {
        let preconditions: Vec<_> = {
            let draft = self.draft.lock();
            draft.credential.iter().chain(&draft.grants).cloned().collect()
        };
        preconditions.iter().try_for_each(|precondition| precondition.check(tx))
    }

    /// Never a secret, nor text that might be a mistyped one.
    pub fn note(&self, name: &'static str, value: impl Into<Value>) -> &Self {
        self.draft.lock().details.insert(name.into(), value.into());
        self
    }

    /// Makes a state change and records its event, both or neither.
    pub fn commit<T>(&self, db: &Db, change: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        db.write(Durability::Disk, |tx| {
            self.check_access(tx)?;
            let value = change(tx)?;
            self.record(tx)?;
            Ok(value)
        })
    }

    /// For a transaction that a lower layer opens.
    pub fn record(&self, tx: &mut Tx) -> Result<()> {
        self.record_outcome(tx, None)
    }

    pub fn record_outcome(&self, tx: &mut Tx, failure: Option<Code>) -> Result<()> {
        tx.add_to_outbox(self.event(failure))?;
        let mut draft = self.draft.lock();
        draft.recorded = Some(failure);
        draft.used_outbox = true;
        Ok(())
    }

    /// An event under another action, for a step that stands even if the rest of the call fails.
    pub fn record_step(&self, tx: &mut Tx, action: SystemAction) -> Result<()> {
        let own = std::mem::replace(&mut self.draft.lock().action, action.name());
        let event = self.event(None);
        self.draft.lock().action = own;
        tx.add_to_outbox(event)
    }

    pub(super) fn used_outbox(&self) -> bool {
        self.draft.lock().used_outbox
    }

    pub fn has_recorded(&self, failure: Option<Code>) -> bool {
        self.draft.lock().recorded == Some(failure)
    }

    /// This outcome needs no further event.
    pub fn pass_over(&self, failure: Option<Code>) {
        self.draft.lock().recorded = Some(failure);
    }

    /// The event that is still to be written, if one is.
    pub(super) fn conclude(&self, failure: Option<Code>) -> Option<String> {
        let recorded = self.draft.lock().recorded.replace(failure);
        (recorded != Some(failure)).then(|| self.event(failure))
    }

    pub(super) fn event(&self, failure: Option<Code>) -> String {
        let outcome = match failure.map(Code::class) {
            None => Outcome::Ok,
            Some(ErrorClass::Unavailable | ErrorClass::Internal) => Outcome::Failed,
            Some(_) => Outcome::Refused,
        };
        self.line(outcome, failure)
    }

    fn line(&self, outcome: Outcome, failure: Option<Code>) -> String {
        fn truncated(text: &str) -> Cow<'_, str> {
            text::truncated(text, MAX_TEXT).into()
        }
        let draft = self.draft.lock();
        let actor = draft.actor.as_deref();
        let event = Event {
            time: Time::now(),
            action: draft.action.into(),
            outcome,
            code: failure.map(|code| code.name().into()),
            actor_type: actor.map(|actor| actor.kind).or(draft.by_system.then_some(ActorKind::System)),
            actor: actor.map(|actor| truncated(&actor.name)),
            actor_id: actor.map(|actor| truncated(&actor.id)),
            target: draft.target.as_deref().map(truncated),
            ip: self.origin.ip,
            user_agent: self.origin.user_agent.as_deref().map(truncated),
            request_id: self.request_id().map(Into::into),
            details: draft.details.clone(),
            while_sealed: false,
        };
        event.to_line()
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(queue) = self.last_resort.take().filter(|_| self.draft.get_mut().recorded.is_none()) {
            drop(queue.try_send(Message::Event(self.line(Outcome::Abandoned, None), None)));
        }
    }
}
