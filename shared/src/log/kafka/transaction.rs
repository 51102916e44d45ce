//! The transactional producer: outputs and input positions in one commit.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, Message, TopicPartitionList};

use super::client::{self, Clients, Detached, unavailable};
use crate::log::{LogError, Outgoing, Receipt, Topic};

const CALL_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(20);

pub struct Transactions {
    clients: Clients,
    producer: Detached<ThreadedProducer<Deliveries>>,
}

enum Failure {
    /// Nothing was committed, and the producer can go on after an abort.
    Abort(String),
    Stop(LogError),
}

impl From<KafkaError> for Failure {
    fn from(error: KafkaError) -> Self {
        match &error {
            KafkaError::Transaction(inner) if inner.txn_requires_abort() => Self::Abort(error.to_string()),
            KafkaError::Transaction(inner) if inner.is_fatal() => {
                Self::Stop(LogError::Fenced(error.to_string()))
            }
            _ => Self::Stop(unavailable(error)),
        }
    }
}

impl Transactions {
    /// Fences any earlier producer with this id, and ends its open transaction.
    pub fn start(clients: &Clients, id: &str) -> Result<Self, LogError> {
        let producer = Detached::new(clients.producer(&[("transactional.id", id)], Deliveries::default())?);
        producer.init_transactions(CALL_DEADLINE).map_err(unavailable)?;
        Ok(Self { clients: clients.clone(), producer })
    }

    /// `membership` proves that the partitions are still ours. A rebalance that leaves them ours
    /// also outdates the proof, so an aborted transaction is tried again with a fresh one.
    pub fn commit(
        &self,
        outputs: &[Outgoing],
        positions: &TopicPartitionList,
        membership: impl Fn() -> Result<ConsumerGroupMetadata, LogError>,
    ) -> Result<Receipt, LogError> {
        let deadline = Instant::now() + CALL_DEADLINE;
        loop {
            match self.attempt(outputs, positions, &membership) {
                Ok(receipt) => return Ok(receipt),
                Err(Failure::Stop(error)) => {
                    // Spares readers the wait for the time-out, if the brokers can be reached.
                    let _ = self.producer.abort_transaction(Duration::from_secs(1));
                    return Err(error);
                }
                Err(Failure::Abort(reason)) => {
                    tracing::info!(reason, "aborting a transaction");
                    self.producer.abort_transaction(CALL_DEADLINE).map_err(unavailable)?;
                    if Instant::now() > deadline {
                        return Err(unavailable(reason));
                    }
                    std::thread::sleep(RETRY_AFTER);
                }
            }
        }
    }

    fn attempt(
        &self,
        outputs: &[Outgoing],
        positions: &TopicPartitionList,
        membership: impl Fn() -> Result<ConsumerGroupMetadata, LogError>,
    ) -> Result<Receipt, Failure> {
        self.producer.begin_transaction()?;
        let deliveries = self.producer.context();
        *deliveries.tally.lock() = Tally { awaited: outputs.len(), ..Tally::default() };
        for output in outputs {
            let topic = self.clients.topic(output.topic);
            self.producer
                .send(client::base_record(&topic, output, output.topic as usize))
                .map_err(|(error, _)| error)?;
        }
        // The order matters. The broker checks our membership when it takes the offsets, and by
        // then every output is in the log, below any end offset that a later owner can be told.
        let receipt = deliveries.wait()?;
        let membership = membership().map_err(Failure::Stop)?;
        retrying(|| self.producer.send_offsets_to_transaction(positions, &membership, CALL_DEADLINE))?;
        // rdkafka's commit sleeps 100 ms if it finds a delivery report that is not yet freed.
        let patience = Instant::now() + Duration::from_millis(100);
        while self.producer.in_flight_count() > 0 && Instant::now() < patience {
            std::thread::yield_now();
        }
        retrying(|| self.producer.commit_transaction(CALL_DEADLINE))?;
        Ok(receipt)
    }
}

fn retrying(call: impl Fn() -> KafkaResult<()>) -> KafkaResult<()> {
    let deadline = Instant::now() + CALL_DEADLINE;
    loop {
        match call() {
            Err(KafkaError::Transaction(error)) if error.is_retriable() && Instant::now() < deadline => {
                std::thread::sleep(RETRY_AFTER);
            }
            other => return other,
        }
    }
}

#[derive(Default)]
struct Tally {
    awaited: usize,
    receipt: Receipt,
    error: Option<String>,
}

#[derive(Default)]
struct Deliveries {
    tally: Mutex<Tally>,
    all_in: Condvar,
}

impl Deliveries {
    fn wait(&self) -> Result<Receipt, Failure> {
        let mut tally = self.tally.lock();
        self.all_in.wait_while_for(&mut tally, |tally| tally.awaited > 0, CALL_DEADLINE);
        if tally.awaited > 0 {
            return Err(Failure::Stop(unavailable("the brokers did not acknowledge in time")));
        }
        match tally.error.take() {
            Some(error) => Err(Failure::Abort(error)),
            None => Ok(std::mem::take(&mut tally.receipt)),
        }
    }
}

impl ClientContext for Deliveries {
    client::log_through_tracing!();
}

impl ProducerContext for Deliveries {
    /// The topic's index in [`Topic::ALL`].
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, topic: usize) {
        let mut tally = self.tally.lock();
        match result {
            Ok(message) if message.offset() >= 0 => {
                let end = tally.receipt.entry((Topic::ALL[topic], message.partition())).or_default();
                *end = (message.offset() + 1).max(*end);
            }
            // A receipt that fell short would make the next restore apply some records twice.
            Ok(_) => tally.error = Some("a resend was acknowledged without an offset".into()),
            Err((error, _)) => tally.error = Some(error.to_string()),
        }
        tally.awaited = tally.awaited.saturating_sub(1);
        if tally.awaited == 0 {
            self.all_in.notify_one();
        }
    }
}
