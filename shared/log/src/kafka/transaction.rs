//! The transactional producer: outputs and input positions in one commit.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, TopicPartitionList};
use resetd_model::topic::{Outgoing, Topic};

use super::client::{self, Clients, Detached};
use super::convert::{self, unavailable};
use crate::seam::{LogError, Receipt};

const CALL_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(20);

type Call = Box<dyn FnOnce(&ThreadedProducer<Deliveries>) + Send>;

pub struct Transactions {
    clients: Clients,
    /// To the thread that makes the blocking calls. librdkafka can overrun its own time-out without
    /// end while it waits for a coordinator, and the stage must be able to walk away from that.
    calls: SyncSender<Call>,
    producer: Detached<Arc<ThreadedProducer<Deliveries>>>,
}

enum Failure {
    /// Nothing was committed, and the producer can go on after an abort.
    Abort(String),
    Stop(LogError),
}

impl Failure {
    fn into_error(self) -> LogError {
        match self {
            Self::Abort(reason) => LogError::Unavailable(reason),
            Self::Stop(error) => error,
        }
    }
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
        // A lost connection to the group's coordinator is otherwise not always made again.
        let settings = [("transactional.id", id), ("enable.sparse.connections", "false")];
        let producer = Arc::new(clients.producer(&settings, Deliveries::default())?);
        let ((calls, queue), shared) = (mpsc::sync_channel::<Call>(1), producer.clone());
        let caller = move || queue.into_iter().for_each(|call| call(&shared));
        std::thread::Builder::new().name("kafka-commit".into()).spawn(caller).map_err(unavailable)?;
        let transactions = Self { clients: clients.clone(), calls, producer: Detached::new(producer) };
        transactions
            .call(CALL_DEADLINE, |producer, timeout| producer.init_transactions(timeout))
            .map_err(Failure::into_error)?;
        Ok(transactions)
    }

    fn call(
        &self,
        timeout: Duration,
        call: impl Fn(&ThreadedProducer<Deliveries>, Duration) -> KafkaResult<()> + Send + 'static,
    ) -> Result<(), Failure> {
        let (deadline, (done, result)) = (Instant::now() + timeout, mpsc::sync_channel(1));
        let _ = self.calls.try_send(Box::new(move |producer| {
            loop {
                match call(producer, deadline.saturating_duration_since(Instant::now()).max(RETRY_AFTER)) {
                    Err(KafkaError::Transaction(error))
                        if error.is_retriable() && Instant::now() < deadline =>
                    {
                        std::thread::sleep(RETRY_AFTER)
                    }
                    other => return drop(done.send(other)),
                }
            }
        }));
        let result = result.recv_timeout(timeout + Duration::from_secs(1));
        Ok(result.map_err(|_| Failure::Stop(unavailable("a transactional call did not return")))??)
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
                    let _ = self.call(Duration::from_secs(1), |producer, timeout| {
                        producer.abort_transaction(timeout)
                    });
                    return Err(error);
                }
                Err(Failure::Abort(reason)) => {
                    tracing::info!(reason, "aborting a transaction");
                    self.call(CALL_DEADLINE, |producer, timeout| producer.abort_transaction(timeout))
                        .map_err(Failure::into_error)?;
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
                .send(convert::base_record(&self.clients.config, &topic, output, output.topic as usize))
                .map_err(|(error, _)| error)?;
        }
        // The order matters. The broker checks our membership when it takes the offsets, and by
        // then every output is in the log, below any end offset that a later owner can be told.
        let receipt = deliveries.wait()?;
        let membership = membership().map_err(Failure::Stop)?;
        let positions = positions.clone();
        self.call(CALL_DEADLINE, move |producer, timeout| {
            producer.send_offsets_to_transaction(&positions, &membership, timeout)
        })?;
        // rdkafka's commit sleeps 100 ms if it finds a delivery report that is not yet freed.
        let patience = Instant::now() + Duration::from_millis(100);
        while self.producer.in_flight_count() > 0 && Instant::now() < patience {
            std::thread::yield_now();
        }
        self.call(CALL_DEADLINE, |producer, timeout| producer.commit_transaction(timeout))?;
        Ok(receipt)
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
    /// The topic's index in [`Topic::every`].
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, topic: usize) {
        let mut tally = self.tally.lock();
        match convert::stored_at(result) {
            Ok((partition, offset)) => {
                if let Some(topic) = Topic::every().nth(topic) {
                    let end = tally.receipt.entry((topic, partition)).or_default();
                    *end = (offset + 1).max(*end);
                }
            }
            // The record may be missing. If it is not, a receipt that fell short would make the next
            // restore apply it twice.
            Err(error) => tally.error = Some(error),
        }
        tally.awaited = tally.awaited.saturating_sub(1);
        if tally.awaited == 0 {
            self.all_in.notify_one();
        }
    }
}
