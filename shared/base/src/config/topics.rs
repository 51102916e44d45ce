//! `kafka.topics` and `kafka.topic_settings`: an operator's own names and settings for the topics.

use std::collections::BTreeMap;

use anyhow::{bail, ensure};
use resetd_model::topic::Topic;
use serde::Deserialize;

use super::Kafka;

/// In `kafka.topic_settings`, in place of one topic.
const ALL: &str = "all";
/// One value of these cannot suit both the trail and the replies, and a wrong one deletes records.
const NEVER_FOR_ALL: [&str; 3] = ["cleanup.policy", "retention.ms", "retention.bytes"];

section!(TopicNames {
    requested: Option<String> = None,
    commands: Option<String> = None,
    replies: Option<String> = None,
    captchas: Option<String> = None,
    events: Option<String> = None,
    mail: Option<String> = None,
    outbox: Option<String> = None,
    quota: Option<String> = None,
    audit: Option<String> = None,
    control: Option<String> = None,
    dlq: Option<String> = None,
    secrets: Option<String> = None,
});

impl Kafka {
    pub fn topic_name(&self, topic: Topic) -> String {
        self.own_name(topic).cloned().unwrap_or_else(|| topic.name(&self.topic_prefix))
    }

    fn own_name(&self, topic: Topic) -> Option<&String> {
        let names = &self.topics;
        match topic {
            Topic::Requested => &names.requested,
            Topic::Commands => &names.commands,
            Topic::Replies => &names.replies,
            Topic::Captchas => &names.captchas,
            Topic::Events => &names.events,
            Topic::Mail => &names.mail,
            Topic::Outbox => &names.outbox,
            Topic::Quota => &names.quota,
            Topic::Audit => &names.audit,
            Topic::Control => &names.control,
            Topic::DeadLetters => &names.dlq,
            Topic::Secrets => &names.secrets,
        }
        .as_ref()
    }

    /// What `kafka.topic_settings` gives this topic, by Kafka's names.
    pub fn settings_of(&self, topic: Topic) -> BTreeMap<&str, &str> {
        let under = |wanted: &'static str| {
            self.topic_settings.iter().filter_map(move |(key, value)| {
                key.split_once('.').filter(|(scope, _)| *scope == wanted).map(|(_, name)| (name, &**value))
            })
        };
        let mut settings: BTreeMap<_, _> = under(ALL).collect();
        settings.extend(under(topic.suffix()));
        settings
    }

    pub(super) fn validate_topics(&self) -> anyhow::Result<()> {
        // To Kafka, names that differ only in dots and underscores collide.
        let folded = |topic: Topic| self.topic_name(topic).replace('_', ".");
        for topic in Topic::every() {
            let (Some(name), key) = (self.own_name(topic), topic.suffix()) else { continue };
            ensure!(
                (1..=249).contains(&name.len())
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
                    && ![".", ".."].contains(&name.as_str()),
                "`kafka.topics.{key}` must be 1 to 249 letters, digits, dots, hyphens or underscores"
            );
            ensure!(!name.starts_with("__"), "`kafka.topics.{key}` starts with __, as Kafka's own topics do");
            if let Some(other) = Topic::every().find(|t| *t != topic && folded(*t) == folded(topic)) {
                let (other, name) = (other.suffix(), self.topic_name(other));
                bail!("`kafka.topics.{key}` collides with {name}, the topic for {other}; each needs its own");
            }
        }
        for (key, value) in &self.topic_settings {
            let (scope, name) = key.split_once('.').unwrap_or((key, ""));
            ensure!(
                !name.is_empty() && (scope == ALL || Topic::every().any(|topic| topic.suffix() == scope)),
                "`kafka.topic_settings.{key}` must name a topic or `all` and then a setting, as in \
                 `kafka.topic_settings.outbox.segment.bytes`"
            );
            ensure!(
                scope != ALL || !NEVER_FOR_ALL.contains(&name),
                "`kafka.topic_settings.{key}` would decide what every topic keeps; give it for each topic"
            );
            ensure!(
                !value.is_empty() && !key.contains(char::is_control) && !value.contains(char::is_control),
                "`kafka.topic_settings.{key}` must be one line of text, or `default`"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn parse(toml: &str, variables: &[(&str, &str)]) -> Result<Kafka, String> {
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Config::parse(toml, variables, "".as_ref()).map(|c| c.kafka).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn each_topic_takes_its_own_name_and_leaves_the_others_theirs() {
        for named in Topic::ALL {
            let kafka = parse(&format!("kafka.topics.{} = 'Team_a.x-1'", named.suffix()), &[]).unwrap();
            for topic in Topic::ALL {
                let expected = if topic == named { "Team_a.x-1".into() } else { topic.name("reset") };
                assert_eq!(kafka.topic_name(topic), expected);
            }
        }
    }

    #[test]
    fn a_bad_name_or_setting_is_refused_with_its_key() {
        let long = format!("topics.mail = '{}'", "a".repeat(250));
        for (toml, expected) in [
            ("topics.mail = ''", "`kafka.topics.mail` must be"),
            ("topics.mail = 'a b'", "`kafka.topics.mail` must be"),
            ("topics.mail = '^a.*'", "`kafka.topics.mail` must be"),
            ("topics.mail = '..'", "`kafka.topics.mail` must be"),
            (&long, "`kafka.topics.mail` must be"),
            ("topics.mail = '__consumer_offsets'", "Kafka's own"),
            ("topics.mail = 'reset.audit'", "collides with reset.audit"),
            ("topics.mail = 'reset_audit'", "collides with reset.audit"),
            ("topics = { mail = 'a', dlq = 'a' }", "the topic for dlq"),
            ("topics.request = 'a'", "unknown key"),
            ("topic_settings.segment.bytes = 1", "must name a topic"),
            ("topic_settings.audit = 1", "must name a topic"),
            ("topic_settings.all.retention.ms = 1", "for each topic"),
            ("topic_settings.audit.segment.ms = ''", "one line"),
            ("topic_settings.audit.cleanup.policy = ['delete']", "one value"),
        ] {
            let message = parse(&format!("[kafka]\n{toml}"), &[]).err().unwrap();
            assert!(message.contains(expected), "{toml}: {message}");
        }
    }

    #[test]
    fn a_topics_own_setting_outranks_that_for_all_in_every_spelling() {
        let toml = "[kafka.topic_settings]\nall.segment.ms = 1\nall.'segment.bytes' = 2\n\
                    'audit.segment.ms' = 3\naudit.flush.ms = 4";
        let kafka = parse(toml, &[("RESETD_KAFKA__TOPIC_SETTINGS__AUDIT__FLUSH_MS", "5")]).unwrap();
        let of = |topic| Vec::from_iter(kafka.settings_of(topic));
        assert_eq!(of(Topic::Audit), [("flush.ms", "5"), ("segment.bytes", "2"), ("segment.ms", "3")]);
        assert_eq!(of(Topic::Mail), [("segment.bytes", "2"), ("segment.ms", "1")]);
    }
}
