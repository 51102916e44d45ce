//! One record's way through admission: read it, throttle it, find its account.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use resetd_base::config::Config;
use resetd_base::keys::Purpose;
use resetd_base::pacer::Pacer;
use resetd_directory::{Account, Directory, MAX_ACCOUNTS_PER_ADDRESS};
use resetd_model::code;
use resetd_model::fields::{FieldError, Fields};
use resetd_model::id::random_id;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::event::{Client, Event, Fact, Failure};
use resetd_model::request::{Origin, ResetRequest, Subject, read_correlation_id};
use resetd_model::sender::Provenance;
use resetd_model::time::{Timestamp, backoff};
use resetd_model::topic::{Outgoing, Record};
use resetd_model::wishes::Wishes;
use resetd_runtime::app::App;
use resetd_runtime::dead_letters::DeadLetters;
use resetd_runtime::keys::{Keys, Sealer, SigningKey};
use resetd_runtime::stage::ADMISSION;
use resetd_runtime::throttle::{KeyedThrottle, NetworkThrottle};

use super::allowance::Allowances;
use super::clock::{Clock, Unit};
use super::formats::{Formats, Unopened};
use super::outcome::{Assessment, Outcome, Refusal, conclude};
use super::pacing_time::PacingTime;
use super::priority::{Lines, is_person};
use super::sender::{Sender, Senders, Untrusted};
use super::signals::SignalSource;
use super::suspects::Suspects;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(3);
/// A request that fails for this long while others succeed stops holding up its partition.
const REQUEUE_AFTER: Duration = Duration::from_secs(1);
/// A record that is stale already waits this long for its schema, so that the trail can say whose it was.
const SHORTEST_SCHEMA_WAIT: Duration = Duration::from_secs(10);

pub struct Gate {
    formats: Formats,
    senders: Senders,
    dead_letters: DeadLetters,
    networks: NetworkThrottle,
    signals: SignalSource,
    allowances: Allowances,
    suspects: Suspects,
    unsigned: Pacer,
    callers: KeyedThrottle<String>,
    lines: Lines,
    pacing: PacingTime,
    directory: Directory,
    answered_lookups: AtomicU64,
    canaries: DefaultDirectRateLimiter,
    warnings: DefaultDirectRateLimiter,
    timestamp_warnings: DefaultDirectRateLimiter,
    max_age: Duration,
    config: Arc<Config>,
}

enum NotAdmitted {
    Refused(Refusal),
    /// With the key that is to sign it again.
    Requeue(SigningKey),
}

impl Gate {
    pub fn new(app: &App) -> anyhow::Result<Self> {
        let (config, limits) = (&app.config, &app.config.limits);
        Ok(Self {
            formats: Formats::new(config)?,
            senders: Senders {
                relay_keys: Keys::follow(app, Purpose::Relay)?,
                caller_keys: Sealer(Keys::follow(app, Purpose::Callers)?),
                control: app.control.clone(),
                require_signature: config.requests.require_signature,
            },
            dead_letters: DeadLetters::new(&ADMISSION, config),
            networks: NetworkThrottle::new(limits, app.reputation()?),
            signals: SignalSource::new(app)?,
            allowances: Allowances::default(),
            suspects: Suspects::new(app.config.clone()),
            unsigned: Pacer::per_second(Reason::CallerLimit.name(), limits.caller.per_second),
            callers: KeyedThrottle::new(
                Reason::CallerLimit.name(),
                Quota::per_second(limits.caller.per_second),
            ),
            lines: Lines::new(Pacer::per_second("mint", limits.mint.per_second)),
            pacing: PacingTime::default(),
            directory: Directory::open(config)?,
            answered_lookups: AtomicU64::new(0),
            canaries: RateLimiter::direct(Quota::per_second(NonZeroU32::MIN)),
            warnings: RateLimiter::direct(Quota::per_minute(NonZeroU32::MIN.saturating_add(5))),
            timestamp_warnings: RateLimiter::direct(Quota::per_minute(NonZeroU32::MIN)),
            max_age: config.requests.max_age,
            config: config.clone(),
        })
    }

    pub async fn admit(&self, record: &Record, now: Timestamp) -> Outcome {
        let (mut request, wishes, correlation_id, sender) = match self.read(record, now).await {
            Ok(read) => read,
            Err(dead_letter) => return dead_letter,
        };
        // Before the look-up, so that requests for unknown accounts count towards a network's velocity.
        let signals = self.signals.of_request(&request, now);
        let Origin { caller, source, has_captcha, .. } = &sender.origin;
        let from = Provenance::new(caller.as_deref(), *source, request.ip, *has_captcha);
        let is_person = is_person(&sender.origin);
        let is_allowed = self.allowances.draw(&from, &self.senders.control.state().rules, now);
        let hold = self.suspects.hold(&from, &request.subject, &self.senders.control.state(), now);
        let mut found = match self.screen(&request, &sender).await {
            Ok(accounts) => within_bound(accounts),
            Err(NotAdmitted::Refused(refusal)) => vec![Err(refusal)],
            Err(NotAdmitted::Requeue(relay_key)) => {
                let origin = Origin { requeues: sender.origin.requeues.saturating_add(1), ..sender.origin };
                request.correlation_id = Some(correlation_id);
                return Outcome::new("requeued", vec![request.relay_with(&wishes, &origin, &relay_key)]);
            }
        };
        request.locale = wishes.pack(request.locale.as_deref());
        let conclude = |request: ResetRequest, found: Result<Account, Refusal>| {
            let mut signals = signals.clone();
            signals.extend(
                found.as_ref().ok().and_then(|account| self.signals.of_account(&account.user_id, now)),
            );
            let (origin, assessment) = (sender.origin.clone(), Assessment { signals, is_allowed, hold });
            conclude(
                request,
                &correlation_id,
                origin,
                found,
                assessment,
                &self.senders.control,
                Timestamp::now(),
            )
        };
        let last = found.pop().unwrap_or_else(|| Err(Reason::UnknownAccount.into()));
        let others = found.into_iter().map(|found| conclude(request.clone(), found)).reduce(Outcome::and);
        let outcome = match (others, conclude(request, last)) {
            (Some(others), last) => others.and(last),
            (None, only) => only,
        };
        // Paced here rather than in the accounts stage, where a wait would hold up redemptions.
        for _ in &outcome.commands {
            self.pacing.during(self.lines.mint(is_person)).await;
        }
        outcome
    }

    /// For when it leaves the stage. Its account checks its age again, which must leave out the time spent here.
    pub fn hand_on(&self, mut command: Command, now: Timestamp) -> Outgoing {
        if let Order::Issue(issue) = &mut command.body
            && now.since(issue.received_at) > self.max_age / 2
        {
            issue.received_at = self.pacing.excuse(issue.received_at, now);
        }
        command.outgoing()
    }

    /// The request, its wishes, its correlation id and its sender; or its dead letter.
    async fn read(
        &self,
        record: &Record,
        now: Timestamp,
    ) -> Result<(ResetRequest, Wishes, String, Sender), Outcome> {
        let refuse = |id: &str, reason: Reason, why: &str| self.unreadable(record, id, reason, why, now);
        let sender = self.senders.identify(record, now).await;
        // A record whose sender is refused causes no call to the registry.
        let deadline = sender.as_ref().ok().map(|sender| {
            let left = (sender.origin.received_at + self.max_age).since(now);
            Instant::now() + left.max(SHORTEST_SCHEMA_WAIT.min(self.max_age))
        });
        let opened =
            self.formats.open(record, deadline).await.map_err(|unopened| match (unopened, &sender) {
                (Unopened::Malformed(why), _) => refuse(&random_id(), Reason::Malformed, &why),
                (Unopened::NoSchema, Err(Untrusted(reason, why))) => refuse(&random_id(), *reason, why),
                (Unopened::NoSchema, Ok(sender)) => {
                    let why =
                        format!("the schema registry did not answer in time: {}", self.explain_age(sender));
                    self.unreadable(record, &random_id(), Reason::Stale, &why, Timestamp::now())
                }
            })?;
        let id = read_correlation_id(&opened.fields).ok().flatten().unwrap_or_else(random_id);
        let mut request = ResetRequest::read(&opened.fields)
            .map_err(|error| refuse(&id, Reason::Malformed, &opened.explain(&error)))?;
        let sender = sender.map_err(|Untrusted(reason, why)| refuse(&id, reason, why))?;
        if opened.rests_on_header && sender.signature_id.is_some() {
            let why = "its schema id is in a header, which no signature covers; put the id before the value";
            return Err(refuse(&id, Reason::BadSignature, why));
        }
        let wishes = self
            .wishes(&opened.fields, &request, &sender)
            .map_err(|error| refuse(&id, Reason::Malformed, &error.to_string()))?;
        // What a signature covers comes first, or a copy with other headers would mint again.
        let stand_in = opened.event_id.or_else(|| sender.signature_id.clone()).or(opened.header_event_id);
        request.request_id = request.request_id.or(stand_in);
        if let Clock::Kafka(_, unit) = sender.clock
            && unit != Unit::Milliseconds
            && self.timestamp_warnings.check().is_ok()
        {
            let (partition, offset, unit) = (record.partition, record.offset, unit.name());
            tracing::warn!(partition, offset, unit, "a publisher's Kafka timestamps are not in milliseconds");
        }
        Ok((request, wishes, id, sender))
    }

    /// A topic cannot answer with a verifier, so the publisher must have named its request somehow.
    fn wishes(&self, fields: &Fields, request: &ResetRequest, sender: &Sender) -> Result<Wishes, FieldError> {
        let mut wishes = self.config.read_wishes(fields, sender.origin.caller.as_deref())?;
        if self.config.sends_codes(wishes.app.as_deref()) && wishes.code_challenge.is_none() {
            let missing = || {
                FieldError::field(
                    "code_challenge",
                    "or `correlation_id` is required, since this app sends codes",
                )
            };
            wishes.code_challenge =
                Some(code::challenge_of_story(request.correlation_id.as_deref().ok_or_else(missing)?));
        }
        Ok(wishes)
    }

    fn unreadable(
        &self,
        record: &Record,
        correlation_id: &str,
        reason: Reason,
        why: &str,
        now: Timestamp,
    ) -> Outcome {
        let failure =
            Failure { detail: Some(why.to_owned()), ..Failure::because(reason, &Client::default()) };
        let event = Event::new(correlation_id, None, now, Fact::ResetFailed(failure));
        let letter =
            self.dead_letters.letter(record, &format!("{}: {why}", reason.name()), correlation_id, now);
        Outcome::new(reason.name(), vec![letter, event.outgoing()])
    }

    async fn screen(&self, request: &ResetRequest, sender: &Sender) -> Result<Vec<Account>, NotAdmitted> {
        self.check_age(sender)?;
        if !sender.is_relayed {
            if let Some(ip) = request.ip {
                let (control, now) = (self.senders.control.state(), Timestamp::now());
                let in_cluster =
                    control.rules.check_network_through(sender.origin.caller.as_deref(), ip, now);
                in_cluster
                    .and_then(|()| self.networks.check_under(&control.rules, ip, now))
                    .map_err(|throttled| NotAdmitted::Refused(throttled.reason().into()))?;
            }
            // A topic has nobody to answer 429 to, and a backlog is no abuse, so this one delays.
            self.pacing.during(self.wait_for_turn(sender.origin.caller.as_ref())).await;
        }
        self.look_up(&request.subject, sender).await
    }

    async fn wait_for_turn(&self, caller: Option<&String>) {
        let Some(caller) = caller else { return self.unsigned.wait().await };
        while let Err(throttled) = self.callers.check(caller) {
            tokio::time::sleep(throttled.retry_after.max(FIRST_RETRY)).await;
        }
    }

    fn check_age(&self, sender: &Sender) -> Result<(), NotAdmitted> {
        let (received_at, now) = (sender.origin.received_at, Timestamp::now());
        if now.since(received_at) > self.max_age
            && now.since(self.pacing.excuse(received_at, now)) > self.max_age
        {
            Err(NotAdmitted::Refused(Refusal {
                reason: Reason::Stale,
                detail: Some(self.explain_age(sender)),
            }))
        } else {
            Ok(())
        }
    }

    fn explain_age(&self, sender: &Sender) -> String {
        sender.clock.explain(Timestamp::now().since(sender.origin.received_at), self.max_age)
    }

    /// Waits out an outage, until the request is stale.
    async fn look_up(&self, subject: &Subject, sender: &Sender) -> Result<Vec<Account>, NotAdmitted> {
        let (started, answered_before) = (Instant::now(), self.answered_lookups.load(Ordering::Relaxed));
        let mut failures = 0;
        loop {
            let asked_at = Timestamp::now();
            let slot = self.lines.look_up(is_person(&sender.origin)).await;
            let let_in_at = Timestamp::now();
            let result = self.directory.look_up_all(subject).await;
            drop(slot);
            if let Err(error) = &result
                && self.warnings.check().is_ok()
            {
                tracing::warn!(%error, "requests are waiting for the directory");
            }
            if let Ok(found) = result {
                // In an outage the line is long too, but that is not our pace.
                if failures == 0 {
                    self.pacing.note(asked_at, let_in_at);
                }
                self.answered_lookups.fetch_add(1, Ordering::Relaxed);
                return Ok(found);
            }
            if started.elapsed() >= REQUEUE_AFTER
                && self.answers_others(answered_before).await
                && let Ok(relay_key) = self.senders.relay_keys.signing_key()
            {
                return Err(NotAdmitted::Requeue(relay_key));
            }
            failures += 1;
            let first_retry = if sender.origin.requeues == 0 { FIRST_RETRY } else { REQUEUE_AFTER };
            tokio::time::sleep(backoff(failures, first_retry, LONGEST_RETRY)).await;
            self.check_age(sender)?;
        }
    }

    /// The window may be full of requests that fail, so without the canary no success would ever be seen.
    async fn answers_others(&self, answered_before: u64) -> bool {
        let has_answered = || self.answered_lookups.load(Ordering::Relaxed) > answered_before;
        if !has_answered() && self.canaries.check().is_ok() && self.directory.ping().await.is_ok() {
            self.answered_lookups.fetch_add(1, Ordering::Relaxed);
        }
        has_answered()
    }
}

/// The accounts that one request may mail, and a refusal for all the rest.
fn within_bound(accounts: Vec<Account>) -> Vec<Result<Account, Refusal>> {
    let left_out =
        accounts.iter().skip(MAX_ACCOUNTS_PER_ADDRESS).filter(|account| !account.is_disabled()).count();
    let detail =
        Some(format!("at least {left_out} more have this address; ask for each by its user name or id"));
    let refusal = (left_out > 0).then_some(Err(Refusal { reason: Reason::TooManyAccounts, detail }));
    accounts.into_iter().take(MAX_ACCOUNTS_PER_ADDRESS).map(Ok).chain(refusal).collect()
}
