//! Properties of any history.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use resetd_model::factor::Factor;
use resetd_model::feedback::MailKind;
use resetd_model::records::event::{Proof, Release, Validation};
use resetd_model::time::DAY;

use resetd_model::records::command::Guess;

use super::*;
use crate::rules::Chore;

#[derive(Clone, Debug)]
enum Move {
    Wait(u64),
    Request(Option<u8>),
    /// The index counts back from the newest token.
    Present(usize, Intent),
    Complete,
    CompleteDelegated,
    Release(Release),
    ToggleFactor,
    ChangePassword,
    Report(MailKind),
    Undelivered,
    Enrol,
    ClearFactors,
    Waive,
    Guess {
        is_right: bool,
    },
    Chore {
        succeeds: bool,
    },
}

fn history() -> impl Strategy<Value = Vec<Move>> {
    let intent = prop::sample::select(vec![
        Intent::Peek,
        Intent::Push,
        Intent::Refresh,
        Intent::Check,
        Intent::Redeem,
        Intent::Redeem,
        Intent::Delegate,
    ]);
    let one = prop_oneof![
        4 => prop::sample::select(vec![1, 20, 61, 130, 400, 30_000]).prop_map(Move::Wait),
        4 => prop::option::of(0u8..20).prop_map(Move::Request),
        6 => (0usize..2, intent).prop_map(|(index, intent)| Move::Present(index, intent)),
        1 => Just(Move::Complete),
        1 => Just(Move::CompleteDelegated),
        2 => prop::sample::select(vec![Release::DirectoryRefused, Release::WrongFactor, Release::Abandoned]).prop_map(Move::Release),
        1 => Just(Move::ToggleFactor),
        1 => Just(Move::ChangePassword),
        1 => prop::sample::select(vec![Move::Enrol, Move::ClearFactors, Move::Waive]),
        3 => prop::bool::weighted(0.2).prop_map(|is_right| Move::Guess { is_right }),
        1 => prop::sample::select(vec![Move::Report(MailKind::Reset), Move::Report(MailKind::Notice), Move::Undelivered]),
        2 => any::<bool>().prop_map(|succeeds| Move::Chore { succeeds }),
    ];
    prop::collection::vec(one, 1..200)
}

/// Plays the moves, and returns each token's id once for every time that it took effect.
fn play(world: &mut World, moves: Vec<Move>) -> Vec<String> {
    let (mut tokens, mut accepted) = (Vec::new(), Vec::new());
    // What an ingest that still holds a claim would know.
    let mut held: Option<(String, String)> = None;
    for next in moves {
        match next {
            Move::Wait(seconds) => world.wait(Duration::from_secs(seconds)),
            Move::Request(key) => {
                tokens.extend(world.issue_with(Issue {
                    request_key: key.map(|key| key.to_string()),
                    has_captcha: key.is_none(),
                    locale: key.filter(|key| key % 2 == 0).map(|_| "code=challenge".into()),
                    ..world.request()
                }));
            }
            Move::Present(index, intent) => {
                let jti = tokens.iter().nth_back(index).cloned().unwrap_or_default();
                let proof = Some(Proof {
                    factor: Factor::Totp,
                    digest: (world.commands % 9).to_string(),
                    aliases: vec![],
                });
                let mut presentation = Presentation { proof, ..world.presentation(&jti, intent) };
                if intent == Intent::Refresh {
                    (presentation.bound, presentation.presented) =
                        (Context::new(Some("a"), None), Context::new(Some("b"), None));
                }
                match (world.send(Order::Present(presentation)).verdict.unwrap(), intent) {
                    (Verdict::Live(Validation::Valid), Intent::Redeem) => held = Some((world.last_id(), jti)),
                    (Verdict::Live(Validation::Valid), Intent::Delegate) => accepted.push(jti),
                    _ => {}
                }
            }
            Move::Complete => {
                if let Some((claim_id, jti)) = held.take() {
                    accepted.push(jti);
                    world.send(Order::Complete { claim_id });
                }
            }
            Move::ToggleFactor => {
                world.directory.factors =
                    if world.directory.factors.is_empty() { vec![Factor::Totp, Factor::Push] } else { vec![] }
            }
            Move::Release(reason) => {
                if let Some((claim_id, _)) = held.take() {
                    world.send(Order::Release { claim_id, reason });
                }
            }
            Move::CompleteDelegated => {
                drop(world.send(Order::CompleteDelegated { caller: "app".into(), jti: None }))
            }
            Move::Report(mail) => drop(world.send(Order::Report {
                jti: tokens.last().cloned().unwrap_or_default(),
                mail,
                client: Client::default(),
            })),
            Move::Undelivered => {
                drop(world.send(Order::Undelivered { jti: tokens.last().cloned().unwrap_or_default() }))
            }
            Move::Enrol => {
                let jti = accepted.last().cloned().unwrap_or_default();
                world.send(Order::UseReceipt { jti, factor: Some(Factor::Totp), client: Client::default() });
            }
            Move::ClearFactors => drop(world.send(Order::ClearFactors { owner: None })),
            Move::Waive => {
                let (owner, operator, reason) = (world.directory.clone(), String::new(), String::new());
                world.send(Order::GrantWaiver { owner, operator, reason });
            }
            Move::Guess { is_right } => {
                world.policy.guessed = tokens.last().cloned().filter(|_| is_right);
                let (challenge, digest, ctx) = ("challenge".into(), String::new(), Context::default());
                world.send(Order::Guess(Guess {
                    challenge,
                    digest,
                    ctx,
                    locale: None,
                    client: Client::default(),
                }));
            }
            Move::ChangePassword => world.directory.credential.password += "'",
            Move::Chore { succeeds } => {
                let Some((_, chore)) = world.account.next_chore().filter(|(due_at, _)| *due_at <= world.now)
                else {
                    continue;
                };
                if matches!(chore, Chore::Settle { .. }) {
                    held = None;
                }
                world.report(match chore {
                    Chore::Settle { claim_id } if succeeds => Report::Observed {
                        claim_id,
                        password: Some(world.directory.credential.password.clone()),
                    },
                    Chore::RevokeSessions { jti } if succeeds => Report::SessionsRevoked { jti },
                    chore => Report::Failed(chore),
                });
            }
        }
    }
    accepted
}

/// Through the bytes that the log would hold.
fn replay<'a>(events: impl Iterator<Item = &'a Event>) -> Account {
    events.map(|event| Event::decode(&event.encode()).unwrap()).fold(
        Account::default(),
        |mut account, event| {
            account.apply(event.at, &event.correlation_id, &event.body);
            account
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn replaying_the_events_gives_the_live_state(moves in history()) {
        let mut world = World::new();
        play(&mut world, moves);
        prop_assert_eq!(&replay(world.events.iter()), &world.account);
        let stored = serde_json::to_string(&world.account).unwrap();
        prop_assert_eq!(serde_json::from_str::<Account>(&stored).unwrap(), world.account);
    }

    #[test]
    fn the_events_within_the_horizon_are_enough(moves in history()) {
        let mut world = World::new();
        play(&mut world, moves);
        // A running worker does its chores, and each try restates what is owed.
        let failing_chores = vec![Move::Chore { succeeds: false }; 2];
        play(&mut world, failing_chores);
        let horizon = world.now - Config::default().horizon();
        let mut rebuilt = replay(world.events.iter().filter(|event| event.at >= horizon));
        for account in [&mut rebuilt, &mut world.account] {
            account.forget_lapsed(world.now);
        }
        prop_assert_eq!(rebuilt, world.account);
    }

    #[test]
    fn no_token_takes_effect_twice_and_no_day_has_four_mails_within_the_limit(moves in history()) {
        let mut world = World::new();
        let accepted = play(&mut world, moves);
        prop_assert_eq!(accepted.iter().collect::<std::collections::HashSet<_>>().len(), accepted.len());
        let is_refunded = |jti: &String| world.events.iter().any(|event| event.body == Fact::LimitRefunded { jti: jti.clone() });
        let is_mail = |event: &&Event| matches!(&event.body, Fact::TokenIssued(issued) if issued.exception.is_none() && !is_refunded(&issued.jti));
        let mails: Vec<_> = world.events.iter().filter(is_mail).collect();
        prop_assert!(mails.windows(4).all(|four| four[3].at.since(four[0].at) >= DAY));
    }
}
