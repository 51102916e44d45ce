//! Keeps a backlog in `requested`, where it delays only other requests.
//!
//! Redemptions share `commands` with admitted requests, and admission is the faster stage. Left to
//! run ahead, it would put its whole backlog in front of them.

use std::collections::BTreeMap;
use std::time::Duration;

use resetd_shared::log::{Log, LogError, Mark, Offsets, Topic};
use resetd_shared::stage::{ACCOUNTS, MAX_BATCH};
use resetd_shared::time::Timestamp;

/// One batch for the accounts stage to work on, and one to follow it.
const LEAST_QUEUE: usize = 2 * MAX_BATCH;
/// More partitions mean more replicas at work.
const QUEUE_PER_PARTITION: usize = MAX_BATCH / 3;
/// A partition that nobody serves must not stop admission to the others.
const UNSERVED_AFTER: Duration = Duration::from_secs(5);

/// How far `commands` goes, and how far the accounts stage has come.
pub struct Queues {
    ends: Offsets,
    positions: Offsets,
}

impl Queues {
    /// Blocks.
    pub fn measure(log: &dyn Log) -> Result<Self, LogError> {
        let partitions = log.partitions(Topic::Commands)?;
        let ends = log.offsets(Topic::Commands, &partitions, Mark::Written)?;
        Ok(Self { ends, positions: log.positions(ACCOUNTS.name, Topic::Commands, &partitions)? })
    }
}

/// How many more commands this replica may write.
pub struct Headroom {
    left: usize,
    /// Since the last measuring began, which therefore did not see them.
    written: usize,
    /// Each partition's position, and since when it has stood there with work waiting.
    standing: BTreeMap<i32, (i64, Timestamp)>,
}

impl Headroom {
    pub fn new() -> Self {
        Self { left: LEAST_QUEUE, written: 0, standing: BTreeMap::new() }
    }

    pub fn take(&mut self) -> bool {
        let has_room = self.left > 0;
        (self.left, self.written) = (self.left - usize::from(has_room), self.written + usize::from(has_room));
        has_room
    }

    /// A quiet pipeline thus asks the log once in hundreds of requests.
    pub fn is_low(&self) -> bool {
        self.left < MAX_BATCH
    }

    /// Call it when all that was taken is committed.
    pub fn begin_measuring(&mut self) {
        self.written = 0;
    }

    /// If the log cannot say, admission goes on: only latency is at stake.
    pub fn measured(&mut self, queues: Option<Queues>, now: Timestamp) {
        let Some(Queues { ends, positions }) = queues else { return self.left = LEAST_QUEUE };
        let mut waiting = self.written;
        for (partition, end) in &ends {
            let position = positions.get(partition).copied().unwrap_or_default();
            let lag = usize::try_from(end - position).unwrap_or_default();
            let standing = self.standing.entry(*partition).or_insert((position, now));
            if standing.0 != position || lag == 0 {
                *standing = (position, now);
            }
            if now.since(standing.1) < UNSERVED_AFTER {
                waiting += lag;
            }
        }
        self.left = LEAST_QUEUE.max(QUEUE_PER_PARTITION * ends.len()).saturating_sub(waiting);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room_after(headroom: &mut Headroom, second: i64, ends: [i64; 2], positions: [i64; 2]) -> usize {
        let [ends, positions] = [ends, positions].map(|offsets| (0..).zip(offsets).collect());
        headroom.begin_measuring();
        headroom.measured(Some(Queues { ends, positions }), Timestamp::from_seconds(second));
        std::iter::repeat_with(|| headroom.take()).take_while(|has_room| *has_room).count()
    }

    #[test]
    fn only_what_the_accounts_stage_has_got_through_makes_room() {
        let headroom = &mut Headroom::new();
        assert_eq!(room_after(headroom, 0, [600, 600], [0, 0]), 0);
        assert_eq!(room_after(headroom, 1, [600, 600], [500, 0]), 300);
        assert_eq!(room_after(headroom, 2, [900, 600], [900, 600]), 1000);
    }

    #[test]
    fn a_partition_that_stands_still_stops_counting_until_it_moves() {
        let headroom = &mut Headroom::new();
        assert_eq!(room_after(headroom, 0, [2000, 100], [0, 0]), 0);
        assert_eq!(room_after(headroom, 4, [2000, 100], [0, 50]), 0);
        assert_eq!(room_after(headroom, 5, [2000, 100], [0, 50]), 950);
        assert_eq!(room_after(headroom, 6, [2000, 100], [500, 100]), 0);
    }

    #[test]
    fn what_is_written_during_a_measuring_is_added_to_it() {
        let mut headroom = Headroom::new();
        headroom.begin_measuring();
        (0..400).for_each(|_| assert!(headroom.take()));
        headroom.measured(Some(Queues { ends: [(0, 100)].into(), positions: Offsets::new() }), Timestamp(0));
        assert_eq!(headroom.left, 500);
    }
}
