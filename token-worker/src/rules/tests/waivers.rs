use resetd_model::factor::Factor;
use resetd_model::records::event::Validation;
use resetd_model::time::DAY;

use super::*;

/// It has a factor, and the control topic hears of its waiver.
fn waived() -> World {
    let mut world = World::new();
    (world.directory.factors, world.policy.limit.cooldown) = (vec![Factor::Totp], Duration::ZERO);
    let order =
        Order::GrantWaiver { owner: world.directory.clone(), operator: "op".into(), reason: "why".into() };
    let Fact::WaiverGranted { waiver, .. } = world.send(order).facts.remove(0).1 else { panic!() };
    world.policy.waiver = Some(waiver);
    world
}

fn needs_factor(world: &mut World) -> bool {
    let jti = world.issue().unwrap();
    world.present(&jti, Intent::Peek) == Verdict::Live(Validation::StepUpRequired)
}

#[test]
fn it_is_in_force_from_a_day_after_its_grant_for_three_days() {
    let (mut world, tick) = (waived(), Duration::from_millis(1));
    for (wait, is_needed) in [(DAY - tick, true), (tick, false), (DAY * 3 - tick, false), (tick, true)] {
        world.wait(wait);
        assert_eq!(needs_factor(&mut world), is_needed);
    }
}

#[test]
fn it_ends_at_once_even_while_the_control_topic_still_has_it() {
    let endings: [fn(&mut World); 5] = [
        |world| drop(world.send(Order::CancelWaiver { operator: "op".into() })),
        |world| world.directory.credential.address += "'",
        |world| world.policy.all_revoked_before = world.now - DAY,
        |world| {
            let jti = world.issue().unwrap();
            world.present(&jti, Intent::Redeem);
            let done = world.send(Order::Complete { claim_id: world.last_id() });
            assert_eq!(names(&done), ["password.changed", "waiver.used"]);
        },
        |world| {
            let mail = resetd_model::feedback::MailKind::Reset;
            world.send(Order::Report { jti: "any".into(), mail, client: Client::default() });
        },
    ];
    for ending in endings {
        let mut world = waived();
        world.wait(DAY * 2);
        ending(&mut world);
        assert!(needs_factor(&mut world));
    }
}

#[test]
fn a_password_that_the_directory_rejects_does_not_use_it_up() {
    let mut world = waived();
    world.wait(DAY * 2);
    let jti = world.issue().unwrap();
    world.present(&jti, Intent::Redeem);
    world.send(Order::Release {
        claim_id: world.last_id(),
        reason: resetd_model::records::event::Release::PasswordRejected,
    });
    assert!(!needs_factor(&mut world));
}
