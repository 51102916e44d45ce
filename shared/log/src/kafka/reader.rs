//! Reading fixed partitions from given offsets.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use resetd_base::work_signal::WorkSignal;
use resetd_model::topic::{Record, Topic};

use super::client::{Clients, Detached, Logged};
use super::convert::{self, unavailable};
use crate::seam::{LogError, MAX_POLL_BYTES, Offsets, Reader};

pub struct KafkaReader {
    consumer: Detached<BaseConsumer<Logged>>,
    topic: String,
    from: Offsets,
    is_refused: bool,
}

impl KafkaReader {
    pub fn new(
        clients: &Clients,
        topic: Topic,
        from: &Offsets,
        isolation: &str,
        wake: &WorkSignal,
    ) -> Result<Self, LogError> {
        // librdkafka assigns nothing without a group id, though this group is never joined.
        let mut consumer = clients.consumer(
            &[("group.id", &clients.group("readers")), ("isolation.level", isolation)],
            Logged { wake: wake.clone() },
        )?;
        let wake = wake.clone();
        consumer.set_nonempty_callback(move || wake.wake());
        let consumer = Detached::new(consumer);
        consumer.assign(&convert::list_at(&clients.topic(topic), from)?).map_err(unavailable)?;
        Ok(Self { consumer, topic: clients.topic(topic), from: from.clone(), is_refused: false })
    }
}

impl Reader for KafkaReader {
    fn poll(&mut self, max: usize) -> Result<Vec<Record>, LogError> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while records.len() < max && bytes < MAX_POLL_BYTES {
            let Some(result) = self.consumer.poll(Duration::ZERO) else { break };
            self.is_refused |= matches!(
                result,
                Err(KafkaError::MessageConsumption(RDKafkaErrorCode::SSL | RDKafkaErrorCode::Authentication))
            );
            if let Some(record) = convert::polled(result)? {
                self.is_refused = false;
                bytes += record.bytes().len();
                records.push(record);
            }
        }
        Ok(records)
    }

    /// librdkafka's position passes transaction markers and aborted records too, but does not
    /// exist until something has been read.
    fn positions(&self) -> Result<Offsets, LogError> {
        let mut positions = self.from.clone();
        positions.extend(convert::offsets(&self.consumer.position().map_err(unavailable)?)?);
        Ok(positions)
    }

    fn seek(&mut self, partition: i32, next: i64) -> Result<(), LogError> {
        self.consumer
            .assign(&convert::list_at(&self.topic, &[(partition, next)].into())?)
            .map_err(unavailable)
    }

    fn is_refused(&self) -> bool {
        self.is_refused
    }
}
