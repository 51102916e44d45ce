//! Following a topic on a thread of its own, through outages.

use resetd_base::telemetry::Readiness;
use resetd_base::work_signal::WorkSignal;
use resetd_log::Mark;
use resetd_model::topic::{Record, Topic};

use crate::app::App;
use crate::follow_loop::FollowLoop;
pub use crate::follow_loop::Visitor;
use crate::threads::Task;

pub struct TopicFollower {
    pub topic: Topic,
    pub from: Mark,
    /// Topics that the follower's process writes, so that a missing one is found at the start.
    pub written: &'static [Topic],
    /// Set once all that was committed at the start has been visited, and cleared while it is cut off.
    pub readiness: Readiness,
}

impl TopicFollower {
    pub fn follow(self, app: &App, visit: impl FnMut(&Record) + Send + 'static) -> Task {
        self.follow_with(app, EachRecord(visit))
    }

    pub fn follow_with(self, app: &App, visitor: impl Visitor + Send + 'static) -> Task {
        let (Self { topic, from, written, readiness }, wake) = (self, WorkSignal::default());
        let (log, stop) = (app.log.clone(), app.stop.clone());
        let following = FollowLoop { log, topic, from, written, readiness, stop, wake: wake.clone() };
        app.on_thread(topic.suffix(), &wake, move || following.run(visitor))
    }
}

struct EachRecord<F>(F);

impl<F: FnMut(&Record)> Visitor for EachRecord<F> {
    const CURRENT_AT: Mark = Mark::Committed;

    fn visit(&mut self, record: &Record) -> anyhow::Result<()> {
        (self.0)(record);
        Ok(())
    }
}
