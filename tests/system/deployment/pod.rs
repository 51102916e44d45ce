//! What a kubelet would give a workload's container: its variables and its volumes, and nothing else.

use std::collections::BTreeMap;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use resetd_tests::file;
use resetd_tests::process::finish;
use serde_json::Value;
use tokio::process::Command;

use super::container::Container;
use super::{items, render, text};

type Data = BTreeMap<String, String>;

pub struct Namespace {
    resources: Value,
    secrets: BTreeMap<String, Data>,
}

fn data(resource: &Value) -> Data {
    resource["data"].as_object().unwrap().iter().map(|(key, value)| (key.clone(), text(value))).collect()
}

impl Namespace {
    pub async fn apply(kustomization: &str) -> Self {
        Self { resources: render(kustomization, "").await, secrets: BTreeMap::new() }
    }

    pub fn add_secret(&mut self, name: &str, key: &str, value: &str) {
        self.secrets.insert(name.into(), [(key.into(), value.into())].into());
    }

    pub async fn add_keys(&mut self, options: &[&str], keys_dir: &Path) {
        let yaml =
            finish(Command::new(file("../k8s/key-secrets")).args(options).arg(keys_dir)).await.success();
        let decode = |(key, value)| (key, String::from_utf8(BASE64_STANDARD.decode(value).unwrap()).unwrap());
        for secret in items(&render("-", &yaml).await) {
            self.secrets
                .insert(text(&secret["metadata"]["name"]), data(secret).into_iter().map(decode).collect());
        }
    }

    pub fn all(&self, kind: &str) -> impl Iterator<Item = &Value> {
        items(&self.resources).filter(move |resource| resource["kind"] == kind)
    }

    fn find(&self, kind: &str, name: &str) -> Option<&Value> {
        self.all(kind).find(|resource| resource["metadata"]["name"] == name)
    }

    /// The entries that a reference to a ConfigMap or a Secret yields.
    fn resolve(&self, kind: &str, reference: &Value) -> Data {
        let name = text(reference.get("secretName").unwrap_or(&reference["name"]));
        let found = if kind.starts_with("secret") {
            self.secrets.get(&name).cloned()
        } else {
            self.find("ConfigMap", &name).map(data)
        };
        match found {
            None if reference["optional"] == true => Data::new(),
            None => panic!("the {kind} {name} does not exist"),
            Some(all) if reference["items"].is_null() => all,
            Some(all) => items(&reference["items"])
                .map(|item| (text(&item["path"]), all[&text(&item["key"])].clone()))
                .collect(),
        }
    }

    /// `holder` has a reference under a member such as `secretRef` or `configMap`.
    fn entries(&self, holder: &Value) -> Data {
        let (kind, reference) =
            holder.as_object().unwrap().iter().find(|(member, _)| *member != "name").unwrap();
        match kind.as_str() {
            "projected" => items(&reference["sources"]).flat_map(|source| self.entries(source)).collect(),
            _ => self.resolve(kind, reference),
        }
    }

    pub fn pod(&self, name: &str) -> Container {
        let workload = &self.find("Deployment", name).or(self.find("StatefulSet", name)).unwrap()["spec"];
        let pod = &workload["template"]["spec"];
        let spec = &pod["containers"][0];
        let mut container =
            Container::new(items(&spec["command"]).map(text).collect(), text(&spec["workingDir"]));

        for service in self.all("Service").filter(|_| pod["enableServiceLinks"] != false) {
            let prefix = text(&service["metadata"]["name"]).to_uppercase().replace('-', "_");
            container.variables.insert(format!("{prefix}_SERVICE_HOST"), "127.0.0.1".into());
        }
        container.variables.extend(items(&spec["envFrom"]).flat_map(|source| self.entries(source)));
        for variable in items(&spec["env"]) {
            let value = variable.get("value").map(text).unwrap_or_else(|| {
                let source = &variable["valueFrom"];
                self.entries(source)[&text(&source["secretKeyRef"]["key"])].clone()
            });
            container.variables.insert(text(&variable["name"]), value);
        }

        for mount in items(&spec["volumeMounts"]) {
            let at = text(&mount["mountPath"]);
            let is_claim = items(&workload["volumeClaimTemplates"])
                .any(|claim| claim["metadata"]["name"] == mount["name"]);
            match items(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]) {
                Some(volume) if volume["emptyDir"].is_null() => {
                    for (file, contents) in self.entries(volume) {
                        container.mount_file(&format!("{at}/{file}"), &contents);
                    }
                }
                None if !is_claim => panic!("{name} has no volume for {at}"),
                _ => container.mount_empty(&at),
            }
        }

        let config = container.config();
        for port in items(&spec["ports"]) {
            let listener = if port["name"] == "http" { config.http.listen } else { config.admin.listen };
            assert_eq!(port["containerPort"], listener.port(), "{name}");
        }
        container
    }
}
