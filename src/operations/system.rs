//! Health, status and metrics.

use super::Probe;
use super::prelude::*;
use crate::access::{Anyone, Auditor, Staff};
use crate::broker::activity::Samples;
use crate::broker::{Health, Status};

pub struct CheckHealth;

impl Operation for CheckHealth {
    const ACTION: &str = "sys.health";
    const SUMMARY: &str = "Whether a real token operation and the database work.";
    const CLASS: Class = Class::Read;
    type Access = Probe;
    type Target = ();
    type Options = ();
    type Input = ();
    type Output = Health;

    async fn run(job: Job<'_, Self>) -> Result<Self::Output> {
        job.context.unsealed()?.check_health().await
    }
}

pub struct ShowStatus;

impl Operation for ShowStatus {
    const ACTION: &str = "sys.status";
    const SUMMARY: &str =
        "The version and the AES path; for admins, officers and auditors also the state of the keys.";
    const CLASS: Class = Class::Read;
    type Access = Anyone;
    type Target = ();
    type Options = ();
    type Input = ();
    type Output = Status;

    async fn run(job: Job<'_, Self>) -> Result<Self::Output> {
        job.work(|cx| cx.broker.status(cx.access, cx.access.as_permit().as_ref())).await
    }
}

pub struct ShowActivity;

impl Operation for ShowActivity {
    const ACTION: &str = "sys.activity";
    const SUMMARY: &str = "This node's request rate and token latency in the last 15 minutes, for admins, officers and auditors.";
    const CLASS: Class = Class::Read;
    const COST: Cost = Cost::Inline;
    type Access = Staff;
    type Target = ();
    type Options = ();
    type Input = ();
    type Output = Samples;

    async fn run(job: Job<'_, Self>) -> Result<Self::Output> {
        job.work(|cx| Ok(cx.broker.activity(cx.access))).await
    }
}

pub struct ShowMetrics;

impl Operation for ShowMetrics {
    const ACTION: &str = "sys.metrics";
    const SUMMARY: &str = "Prometheus metrics, for auditors.";
    const CLASS: Class = Class::Read;
    type Access = Auditor;
    type Target = ();
    type Options = ();
    type Input = ();
    type Output = String;

    async fn run(job: Job<'_, Self>) -> Result<Self::Output> {
        job.work(|cx| cx.broker.metrics(cx.access)).await
    }
}
