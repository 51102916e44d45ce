//! The clients: they ask for resets, read the mailbox and race each other to redeem the links.

mod codes;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use resetd_shared::log::{Log, Outgoing, Topic};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::history::{self, AuditRecord, Ending, History, Mail, Redemption, Request};
use super::{CODE_APP, Clients};
use crate::PATIENCE;
use crate::http::{self, Answer};
use crate::rig::Rig;
use crate::trail::OUTCOMES;

const MAX_REQUESTS_IN_FLIGHT: usize = 512;
const MAX_LINKS_IN_HAND: usize = 256;
const CALL_DEADLINE: Duration = Duration::from_secs(30);
/// Enough accounts that, all but certainly, every partition of every topic gets one.
const PROBES: usize = 60;

#[derive(Clone)]
pub struct Load(Arc<Shared>);

struct Shared {
    client: reqwest::Client,
    key: String,
    sends_codes: bool,
    ports: Arc<Mutex<Vec<u16>>>,
    log: Arc<dyn Log>,
    history: Arc<Mutex<History>>,
    mails: Arc<Mutex<Vec<Mail>>>,
    seen: Mutex<Seen>,
    /// A mail may come twice.
    guessed_at: Mutex<HashSet<String>>,
    acknowledged: AtomicUsize,
    serial: AtomicUsize,
    stop: CancellationToken,
    tasks: TaskTracker,
}

/// What the audit topic has shown so far. It paces the run; the checker reads the trail afresh.
#[derive(Default)]
struct Seen {
    concluded: HashSet<String>,
    requested: HashSet<String>,
    changes: usize,
    notices: usize,
}

/// By its own claim, since a mail that was retried many times may arrive just before it expires.
fn is_unexpired(token: &str) -> bool {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    let claims: Value = serde_json::from_slice(&claims).unwrap();
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() < claims["exp"].as_u64().unwrap()
}

impl Load {
    pub fn start(
        rig: &Rig,
        clients: &Clients,
        seed: u64,
        rate: u32,
        accounts: usize,
        planned: usize,
    ) -> Self {
        let load = Self(Arc::new(Shared {
            client: rig.client.clone(),
            key: rig.key.clone(),
            sends_codes: rig.config.sends_codes(Some(CODE_APP)),
            ports: clients.ports.clone(),
            log: rig.log.clone(),
            history: clients.history.clone(),
            mails: clients.mails.clone(),
            seen: Mutex::default(),
            guessed_at: Mutex::default(),
            acknowledged: AtomicUsize::new(0),
            serial: AtomicUsize::new(0),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }));
        load.0.tasks.spawn(load.0.stop.clone().run_until_cancelled_owned(load.clone().ask(
            StdRng::seed_from_u64(seed),
            rate,
            accounts,
            planned,
        )));
        tokio::spawn(load.clone().read_mail(rig.mailbox.taker(), StdRng::seed_from_u64(!seed)));
        load
    }

    pub fn acknowledged(&self) -> usize {
        self.0.acknowledged.load(Ordering::Relaxed)
    }

    fn serial(&self) -> usize {
        self.0.serial.fetch_add(1, Ordering::Relaxed)
    }

    /// Requests go to a window of accounts that slides along, so that some are always at their
    /// limit and some are new. Accounts past the last one are unknown to the directory.
    async fn ask(self, mut rng: StdRng, rate: u32, accounts: usize, planned: usize) {
        let slots = Arc::new(Semaphore::new(MAX_REQUESTS_IN_FLIGHT));
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / rate);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        for number in 0.. {
            ticks.tick().await;
            let (slot, load) = (slots.clone().acquire_owned().await, self.clone());
            let user_id = match rng.random_ratio(1, 10) {
                true => format!("nobody{number}"),
                false => format!(
                    "user{}",
                    (number * accounts * 2 / (planned * 3) + rng.random_range(0..100)) % accounts
                ),
            };
            let is_published = rng.random_ratio(1, 4);
            self.0.tasks.spawn(async move { (load.request(&user_id, is_published).await, slot) });
        }
    }

    /// Tries again once if it cannot tell. Returns the correlation id if it was acknowledged.
    pub async fn request(&self, user_id: &str, is_published: bool) -> Option<String> {
        let (request_id, wants_code) =
            (format!("r{}", self.serial()), self.0.sends_codes && rand::random_ratio(1, 4));
        for attempt in 0..2 {
            let correlation_id = format!("{request_id}-{attempt}");
            let mut body = json!({"email": format!("{user_id}@example.com"), "request_id": request_id, "correlation_id": correlation_id});
            if wants_code {
                (body["app"], body["code_challenge"]) =
                    (CODE_APP.into(), codes::challenge(&request_id).into());
            }
            let ending = if is_published {
                let published = self
                    .0
                    .log
                    .append(Outgoing::new(Topic::Requested, &correlation_id, body.to_string().into()))
                    .wait()
                    .await;
                if published.is_ok() { Ending::Done } else { Ending::Unknown }
            } else {
                self.post("/v1/resets", &body).await.0
            };
            let request = Request {
                correlation_id: correlation_id.clone(),
                request_id: request_id.clone(),
                user_id: user_id.to_owned(),
                is_published,
                ending,
                ended_at: history::now(),
            };
            self.0.history.lock().requests.push(request);
            if ending == Ending::Done {
                self.0.acknowledged.fetch_add(1, Ordering::Relaxed);
                return Some(correlation_id);
            }
        }
        None
    }

    /// Over HTTP, once, as a caller that gives no `request_id`. Returns the correlation id.
    pub async fn request_without_id(&self, user_id: &str) -> String {
        let correlation_id = format!("r{}", self.serial());
        let (ending, _) =
            self.post("/v1/resets", &json!({"user_id": user_id, "correlation_id": correlation_id})).await;
        self.0.history.lock().requests.push(Request {
            correlation_id: correlation_id.clone(),
            request_id: correlation_id.clone(),
            user_id: user_id.to_owned(),
            is_published: false,
            ending,
            ended_at: history::now(),
        });
        correlation_id
    }

    async fn post(&self, path: &str, body: &Value) -> (Ending, Option<Answer>) {
        let ports = self.0.ports.lock().clone();
        let request =
            self.0.client.post(format!("http://127.0.0.1:{}{path}", ports[self.serial() % ports.len()]));
        match http::try_send(request.bearer_auth(&self.0.key).json(body).timeout(CALL_DEADLINE)).await {
            Ok(answer) if answer.status < 300 => (Ending::Done, Some(answer)),
            Ok(answer) if answer.status < 500 => (Ending::Failed, Some(answer)),
            Err(error) if error.is_connect() => (Ending::Failed, None),
            _ => (Ending::Unknown, None),
        }
    }

    async fn read_mail(self, take: impl Fn() -> Vec<crate::mailbox::Mail>, mut rng: StdRng) {
        let slots = Arc::new(Semaphore::new(MAX_LINKS_IN_HAND));
        loop {
            for mail in take() {
                let (to, token) = (mail.recipients[0].clone(), mail.link().map(|_| mail.token()));
                let typing = mail.code().map(|code| codes::Typing::new(code, &mail, &mut rng));
                let recorded = typing.as_ref().map(|typing| typing.name.clone()).or(token.clone());
                if let Some(typing) = typing.filter(|_| !self.0.stop.is_cancelled())
                    && self.0.guessed_at.lock().insert(typing.name.clone())
                    && let Ok(slot) = slots.clone().try_acquire_owned()
                {
                    let load = self.clone();
                    self.0.tasks.spawn(async move { (load.type_code(typing).await, slot) });
                }
                // Half of the links are raced for. In half of those the caller is to set the
                // password, so that the directory's version gives a second use no cover.
                if let Some(token) = token.clone().filter(|_| rng.random() && !self.0.stop.is_cancelled())
                    && let Ok(slot) = slots.clone().try_acquire_owned()
                {
                    let (load, user_id, is_delegated) =
                        (self.clone(), to.replace("@example.com", ""), rng.random());
                    let pause = Duration::from_millis(rng.random_range(0..8000));
                    self.0.tasks.spawn(async move {
                        let redeem = || load.redeem(&token, &token, &user_id, is_delegated);
                        tokio::join!(redeem(), redeem());
                        drop(slot);
                        // Once more, later: by then the account may have another owner.
                        load.0.stop.run_until_cancelled(tokio::time::sleep(pause)).await;
                        redeem().await;
                    });
                }
                let (correlation_id, message_id) =
                    (mail.correlation_id().to_owned(), mail.headers["message-id"].clone());
                let arrived_at = history::now();
                self.0.mails.lock().push(Mail {
                    to,
                    correlation_id,
                    message_id,
                    token: recorded,
                    arrived_at,
                });
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Tries a few times, until it gets a final answer, and says whether that was a yes. `name` is what the mail had.
    async fn redeem(&self, token: &str, name: &str, user_id: &str, is_delegated: bool) -> bool {
        for pause in [1, 4, 0].map(Duration::from_secs) {
            let password = (!is_delegated).then(|| format!("a new password, number {}", self.serial()));
            let (ending, answer) =
                self.post("/v1/tokens/redeem", &json!({"token": token, "new_password": password})).await;
            let is_invalid = answer.is_some_and(|answer| answer.outcome() == (400, "invalid_token"));
            let is_called_invalid = is_invalid && is_unexpired(token);
            let redemption = Redemption {
                token: name.to_owned(),
                user_id: user_id.to_owned(),
                password,
                ending,
                is_called_invalid,
                ended_at: history::now(),
            };
            self.0.history.lock().redemptions.push(redemption);
            if ending == Ending::Done
                || is_invalid
                || self.0.stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none()
            {
                return ending == Ending::Done;
            }
        }
        false
    }

    /// Follows the audit topic for a while.
    pub async fn watch(&self, rig: &Rig, duration: Duration) {
        let until = Instant::now() + duration;
        while Instant::now() < until {
            let records = rig.trail.take_new();
            for record in &records {
                let AuditRecord { event, correlation_id, .. } =
                    serde_json::from_slice(record.bytes()).unwrap();
                let mut seen = self.0.seen.lock();
                match event.as_str() {
                    "reset.requested" => _ = seen.requested.insert(correlation_id),
                    "password.changed" => seen.changes += 1,
                    "notice.sent" => seen.notices += 1,
                    outcome if OUTCOMES.contains(&outcome) && correlation_id.starts_with('r') => {
                        seen.concluded.insert(correlation_id);
                    }
                    _ => {}
                }
            }
            tokio::time::sleep(Duration::from_millis(if records.is_empty() { 20 } else { 0 })).await;
        }
    }

    fn have_concluded(&self, ids: &[String]) -> bool {
        let seen = self.0.seen.lock();
        ids.iter().all(|id| seen.concluded.contains(id))
    }

    /// Follows the audit topic until these requests have their outcomes. False if the deadline comes first.
    pub async fn await_outcomes(&self, rig: &Rig, ids: &[String], deadline: Instant) -> bool {
        while !self.have_concluded(ids) && Instant::now() < deadline {
            self.watch(rig, Duration::from_millis(100)).await;
        }
        self.have_concluded(ids)
    }

    /// Waits for one more redemption to succeed.
    pub async fn await_redemption(&self, rig: &Rig) {
        let (before, started) = (self.0.history.lock().redemptions.len(), Instant::now());
        while self.0.history.lock().redemptions[before..].iter().all(|it| it.ending != Ending::Done) {
            assert!(started.elapsed() < PATIENCE, "no redemption succeeds");
            // The load's own accounts may all be at their limit.
            self.request(&self.new_account(rig), false).await;
            self.watch(rig, Duration::from_millis(200)).await;
        }
    }

    /// Returns its user id.
    pub fn new_account(&self, rig: &Rig) -> String {
        let user_id = format!("probe{}", self.serial());
        rig.directory.records().add(&user_id, &format!("{user_id}@example.com"));
        user_id
    }

    /// Sends requests for accounts that are new, so that each passes through every stage.
    pub async fn send_probes(&self, rig: &Rig, is_published: bool) -> Vec<String> {
        let started = Instant::now();
        let probes = (0..PROBES).map(|_| {
            let (user_id, load) = (self.new_account(rig), self.clone());
            async move {
                while started.elapsed() < PATIENCE {
                    if let Some(id) = load.request(&user_id, is_published).await {
                        return id;
                    }
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
                panic!("no request was accepted");
            }
        });
        probes.collect::<tokio::task::JoinSet<_>>().join_all().await
    }

    pub async fn serve_probes(&self, rig: &Rig, is_published: bool) {
        let (deadline, ids) = (Instant::now() + PATIENCE * 3, self.send_probes(rig, is_published).await);
        assert!(self.await_outcomes(rig, &ids, deadline).await, "the pipeline does not serve all partitions");
    }

    /// Stops the clients and waits for the pipeline to run dry. If it does not, the checker says what is missing.
    pub async fn finish(&self, rig: &Rig, patience: Duration) -> History {
        self.0.stop.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
        let (history, deadline) = (self.0.history.lock().clone(), Instant::now() + patience);
        let acknowledged = history.requests.iter().filter(|request| request.ending == Ending::Done);
        let acknowledged = acknowledged.filter(|request| !history.was_deleted(request));
        let acknowledged: Vec<String> = acknowledged.map(|request| request.correlation_id.clone()).collect();
        let is_dry = || {
            let (records, seen) = (rig.directory.records(), self.0.seen.lock());
            let changes: usize = records.accounts.values().map(|account| account.passwords.len()).sum();
            let are_revoked = records
                .accounts
                .values()
                .all(|account| account.passwords.is_empty() || account.session_revocations > 0);
            seen.concluded.len() >= seen.requested.len()
                && seen.changes >= changes
                && seen.notices >= changes
                && are_revoked
        };
        // Twice in a row, so that the last mail has been read from the mailbox too.
        let mut dry_rounds = 0;
        while dry_rounds < 2 && Instant::now() < deadline {
            self.watch(rig, Duration::from_secs(1)).await;
            dry_rounds = if self.have_concluded(&acknowledged) && is_dry() { dry_rounds + 1 } else { 0 };
        }
        history
    }
}
