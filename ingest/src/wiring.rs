//! Builds every guard and flow, and gives each what it needs.

use std::sync::Arc;

use axum::Router;
use resetd_base::config::StepUpMode;
use resetd_base::keys::Purpose;
use resetd_directory::Directory;
use resetd_runtime::app::App;
use resetd_runtime::codes::CodeRelay;
use resetd_runtime::feedback::Feedback;
use resetd_runtime::keys::{Keys, Sealer};
use resetd_runtime::tokens::Tokens;

use crate::accounts_stage::AccountsStage;
use crate::api::{self, ApiState};
use crate::flows::bounce::BounceFlow;
use crate::flows::challenge::ChallengeFlow;
use crate::flows::code::{self, CodeFlow};
use crate::flows::complete::CompleteFlow;
use crate::flows::end_claim::ClaimEndings;
use crate::flows::enrol::EnrolFlow;
use crate::flows::login::LoginFlow;
use crate::flows::present::{self, PresentFlow};
use crate::flows::receipt::ReceiptFlow;
use crate::flows::redeem::RedeemFlow;
use crate::flows::report::ReportFlow;
use crate::flows::request::RequestFlow;
use crate::flows::sign_out::SignOutFlow;
use crate::guards::api_keys::ApiKeys;
use crate::guards::captcha::Captcha;
use crate::guards::factors::Factors;
use crate::guards::fair_queue::{self, FairQueue};
use crate::guards::link_history::LinkHistory;
use crate::guards::passwords::PasswordRules;
use crate::guards::probation::Probation;
use crate::guards::redemption_slots::RedemptionSlots;
use crate::guards::refusal_counts::RefusalCounts;
use crate::guards::tally::Tally;
use crate::guards::throttles::{LinkThrottles, RequestThrottles};
use crate::guards::tickets::Tickets;
use crate::http::client::ClientAddresses;
use crate::pages::{PagesState, Theme};
use crate::routes;

/// The routes to serve, and the parts that have a task to run or must be waited for at a stop.
pub struct Wired {
    pub router: Router,
    pub accounts: Arc<AccountsStage>,
    pub refusals: RefusalCounts,
    pub captcha: Arc<Captcha>,
    pub slots: RedemptionSlots,
}

pub fn wire(app: &App) -> anyhow::Result<Wired> {
    let App { config, log, control, .. } = app;

    // What can stop the start, or adds a part to `/readyz`.
    let reputation = app.reputation()?;
    let captcha = Arc::new(Captcha::new(app, reputation.clone())?);
    present::start_metrics();
    crate::guards::captcha::start_metrics();
    let tokens = Arc::new(Tokens::for_verifying(app)?);
    let feedback = Arc::new(Feedback(Keys::follow(app, Purpose::Report)?));
    let relay_keys = Keys::follow(app, Purpose::Relay)?;
    let directory = Arc::new(Directory::open(config)?);
    let accounts = Arc::new(AccountsStage::new(app));
    let themes = config.each_app(|own, _| Theme::new(own, captcha.widget()))?;
    let passwords = PasswordRules::new(config.clone())?;
    let is_https = config.public_base()?.starts_with("https:");
    let tickets = Arc::new(Tickets(Sealer(Keys::follow(app, Purpose::State)?)));
    let is_builtin = config.directory.url.is_none();
    let totp_secrets = is_builtin.then(|| Keys::follow(app, Purpose::Factors).map(Sealer)).transpose()?;
    let factors = Arc::new(Factors::new(config, &directory, &tickets, totp_secrets)?);
    let clients = Arc::new(ClientAddresses::new(config)?);

    // What several flows count in together.
    let refusals = RefusalCounts::default();
    let link_throttles = Arc::new(LinkThrottles::new(&config.limits, refusals.clone()));
    let slots = RedemptionSlots::new(control.clone());
    // A reset waits here under its claim, in the time that another directory has for checking a factor.
    let hashing = Arc::new(FairQueue::new("password_hashing", fair_queue::CORES, config.directory.timeout));
    let endings =
        Arc::new(ClaimEndings { accounts: accounts.clone(), slots: slots.clone(), stop: app.stop.clone() });

    // The flows that the API and the pages share.
    let request = Arc::new(RequestFlow {
        log: log.clone(),
        relay_keys: relay_keys.clone(),
        control: control.clone(),
        captcha: captcha.clone(),
        always_needs_captcha: config.captcha.always,
        throttles: RequestThrottles::new(&config.limits, reputation.clone()),
        probation: Probation::new(config.limits.ip.escalate_after.get()),
        refusals: refusals.clone(),
    });
    let present = Arc::new(PresentFlow {
        tokens: tokens.clone(),
        clock_skew: config.token.clock_skew,
        claim_ttl: config.token.claim_ttl,
        directory: directory.clone(),
        can_check_passkeys: factors.passkeys.is_available(),
        reputation,
        accounts: accounts.clone(),
        endings: endings.clone(),
        slots: slots.clone(),
        throttles: link_throttles.clone(),
        history: LinkHistory::new(),
        refusals: refusals.clone(),
        log: log.clone(),
    });
    let challenge = Arc::new(ChallengeFlow { present: present.clone(), factors: factors.clone() });
    let redeem = Arc::new(RedeemFlow {
        present: present.clone(),
        passwords,
        hashing: hashing.clone(),
        factors: factors.clone(),
        directory: directory.clone(),
        endings,
    });
    let report = Arc::new(ReportFlow {
        feedback: feedback.clone(),
        accounts: accounts.clone(),
        directory: directory.clone(),
        control: control.clone(),
        throttles: link_throttles.clone(),
        refusals: refusals.clone(),
    });

    let code = Arc::new(CodeFlow {
        relay: CodeRelay(relay_keys),
        directory: directory.clone(),
        accounts: accounts.clone(),
        slots: slots.clone(),
        turns: FairQueue::new("code_checks", code::AT_ONCE, fair_queue::LONGEST_WAIT),
        throttles: link_throttles.clone(),
        refusals: refusals.clone(),
    });

    let api = ApiState {
        code: code.clone(),
        tickets: tickets.clone(),
        config: config.clone(),
        keys: ApiKeys::new(&config.limits, control.clone(), refusals.clone()),
        clients: clients.clone(),
        tokens: tokens.clone(),
        description: api::describe(config),
        request: request.clone(),
        present: present.clone(),
        challenge: challenge.clone(),
        redeem: redeem.clone(),
        report: report.clone(),
        complete: CompleteFlow { tokens, accounts: accounts.clone(), slots: slots.clone() },
        bounce: BounceFlow {
            feedback,
            directory: directory.clone(),
            control: control.clone(),
            accounts: accounts.clone(),
            refusals: refusals.clone(),
        },
        login: LoginFlow { directory: directory.clone(), hashing, timeout: config.directory.timeout },
    };
    let pages = PagesState {
        config: config.clone(),
        is_https,
        themes,
        tickets: tickets.clone(),
        control: control.clone(),
        taken_forms: Tally::new(config.token.ttl),
        code,
        clients,
        captcha: captcha.clone(),
        request,
        present,
        challenge,
        redeem,
        report,
        receipt: ReceiptFlow {
            accounts: accounts.clone(),
            tickets: tickets.clone(),
            directory: directory.clone(),
            throttles: link_throttles,
            control: app.control.clone(),
            is_step_up_by_risk: config.step_up.mode == StepUpMode::Risk,
        },
        enrol: EnrolFlow {
            directory,
            factors,
            tickets,
            control: control.clone(),
            accounts: accounts.clone(),
        },
        sign_out: SignOutFlow::new(accounts.clone()),
    };
    Ok(Wired { router: routes::router(api, pages), accounts, refusals, captcha, slots })
}
