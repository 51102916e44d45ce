//! The installation under test, with a proxy on each of its connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use resetd_tests::cluster::{Cluster, PROXIED_LISTENER};
use resetd_tests::process::finish;
use resetd_tests::proxy::Proxy;
use resetd_tests::rig::{ALL_STAGES, Backend, Replica, Rig, STAGES, Setup};
use resetd_tests::workload::{ACCOUNT_LIMIT, CODE_APP, Clients};
use tokio::process::Command;

use crate::tls::Tls;

pub struct Site {
    pub rig: Rig,
    pub cluster: Option<Cluster>,
    pub tls: Option<Tls>,
    pub broker_proxies: Vec<Proxy>,
    pub smtp_proxy: Proxy,
    pub directory_proxy: Proxy,
    pub clients: Clients,
}

impl Site {
    pub async fn start(backend: Backend, accounts: usize) -> Self {
        let setup = Setup::new(backend).with_users(accounts);
        let directory: SocketAddr =
            url::Url::parse(&setup.directory.url).unwrap().authority().parse().unwrap();
        let (directory_proxy, smtp_proxy) =
            (Proxy::start(0, directory), Proxy::start(0, ([127, 0, 0, 1], setup.mailbox.port).into()));
        let mut setup = setup
            .set("directory.url", format!("http://{}/resetd", directory_proxy.address))
            .set("smtp.url", format!("smtp://{}", smtp_proxy.address))
            .set("limits.account.max", ACCOUNT_LIMIT)
            .set(&format!("apps.{CODE_APP}.method"), "code")
            .set("logging.level", "info");
        let (mut cluster, mut tls, mut broker_proxies) = (None, None, Vec::new());
        if backend == Backend::Kafka {
            let cluster = cluster.insert(Cluster::create(3, PROXIED_LISTENER).await);
            let tls = tls.insert(Tls::create(setup.dir.path()).await);
            for port in (1..=cluster.size).map(|broker| cluster.spare_port(broker)) {
                let front = ([127, 0, 0, 3], port).into();
                tls.listen(front, ([127, 0, 0, 2], port).into());
                broker_proxies.push(Proxy::start(port, front));
            }
            setup = setup.set("kafka.brokers", cluster.brokers.as_str()).set("kafka.partitions", 6);
        } else {
            std::fs::create_dir(setup.path("data")).unwrap();
            finish(
                Command::new("mount").args(["-t", "tmpfs", "-o", "size=2g", "tmpfs"]).arg(setup.path("data")),
            )
            .await
            .success();
        }
        setup.mailbox.options.push("--skim".into());
        let rig = setup.prepare().await;
        let mut site = Self {
            clients: Clients::new(&rig),
            tls,
            rig,
            cluster,
            broker_proxies,
            smtp_proxy,
            directory_proxy,
        };
        for stage in if backend == Backend::Kafka { &STAGES[..] } else { &[ALL_STAGES] } {
            site.add_replica(stage);
        }
        site
    }

    pub fn add_replica(&mut self, stage: &'static str) -> &mut Replica {
        let (Some(cluster), Some(tls)) = (&self.cluster, &self.tls) else {
            return self.rig.add_replica(stage, &[]);
        };
        let variables = [
            ("RESETD_KAFKA__BROKERS", &*cluster.spare_brokers()),
            ("RESETD_KAFKA__PROPERTIES__SECURITY_PROTOCOL", "SSL"),
            ("RESETD_KAFKA__PROPERTIES__SSL_CA_LOCATION", &tls.authority.file),
        ];
        self.rig.add_replica(stage, &variables)
    }

    /// Leaves the embedded log's disk this much room.
    pub async fn resize_disk(&self, spare_bytes: u64) {
        let data = self.rig.path("data");
        let used: u64 = data
            .read_dir()
            .unwrap()
            .filter_map(|file| Some(file.ok()?.metadata().ok()?.len().next_multiple_of(4096)))
            .sum();
        // The files may have grown since they were measured, and a disk cannot shrink below them.
        for margin in (0..64).map(|step| step << 16) {
            let size = format!("remount,size={}", used + spare_bytes + margin);
            if finish(Command::new("mount").args(["-o", &size]).arg(&data)).await.code == Some(0) {
                return;
            }
        }
        panic!("cannot resize the disk");
    }

    pub fn peak_memory(&self) -> BTreeMap<&'static str, u64> {
        let peak = |replica: &Replica| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", replica.daemon.pid()?)).ok()?;
            let kilobytes: u64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
            Some((replica.stage, kilobytes / 1024))
        };
        self.rig.replicas.iter().filter_map(peak).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if self.cluster.is_none() {
            let _ = std::process::Command::new("umount").arg("--lazy").arg(self.rig.path("data")).status();
        }
    }
}
