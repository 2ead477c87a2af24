//! etcd, kube-apiserver and kube-controller-manager as processes on loopback.
//!
//! There is no kubelet: pods are admitted and never run.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde_json::json;

use crate::audit::{self, ApiCall, AuditLog};
use crate::in_repo;
use crate::process::{Process, Scratch, free_port, run};
use crate::tools::Tool;

/// Go programs spend much of their start collecting garbage. This lets the heap grow further between collections.
const GOGC: &str = "300";

/// The control plane stops when this is dropped, or when this process ends.
pub struct Cluster {
    controller_manager: Option<Process>,
    api_server: Mutex<Option<Process>>,
    _etcd: Process,
    etcd_url: String,
    audit_log: Mutex<AuditLog>,
    operator_kubeconfig: Mutex<Option<PathBuf>>,
    pub port: u16,
    folder: Scratch,
}

impl Cluster {
    /// A cluster with nothing of glhook's in it.
    pub fn empty() -> Result<Self> {
        let mut cluster = Self::without_controllers()?;
        cluster.start_controllers()?;
        Ok(cluster)
    }

    /// A cluster with `deploy/install.yaml` applied.
    pub fn with_glhook() -> Result<Self> {
        let mut cluster = Self::without_controllers()?;
        run(cluster.kubectl()?.args(["apply", "--server-side", "-f"]).arg(in_repo("deploy/install.yaml")), "")?;
        cluster.wait_for_crds()?;
        // Started after the CRDs exist, the garbage collector knows them at once.
        cluster.start_controllers()?;
        Ok(cluster)
    }

    pub fn wait_for_crds(&self) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            // kubectl fails on a CRD that has no conditions yet.
            match run(
                self.kubectl()?.args(["wait", "--for=condition=Established", "crd", "--all", "--timeout=60s"]),
                "",
            ) {
                Err(_) if Instant::now() < deadline => {}
                waited => return waited.map(drop),
            }
        }
    }

    fn without_controllers() -> Result<Self> {
        let (etcd, _, _) = (Tool::Etcd.path()?, Tool::ApiServer.path()?, Tool::Kubectl.path()?);
        let folder = Scratch::new()?;
        let loopback = || anyhow::Ok(format!("http://127.0.0.1:{}", free_port()?));
        let (etcd_url, peer_url) = (loopback()?, loopback()?);
        let mut etcd = Command::new(etcd);
        etcd.current_dir(folder.path()).args(["--data-dir=etcd", "--unsafe-no-fsync", "--log-level=warn"]).args([
            format!("--listen-client-urls={etcd_url}"),
            format!("--advertise-client-urls={etcd_url}"),
            format!("--listen-peer-urls={peer_url}"),
            format!("--initial-advertise-peer-urls={peer_url}"),
            format!("--initial-cluster=default={peer_url}"),
        ]);
        etcd.env("GOGC", GOGC);
        let cluster = Self {
            controller_manager: None,
            api_server: Mutex::default(),
            _etcd: Process::spawn(&mut etcd, folder.path().join("etcd.log"))?,
            etcd_url,
            audit_log: Mutex::new(AuditLog::new(folder.path().join("audit.log"))),
            operator_kubeconfig: Mutex::default(),
            port: free_port()?,
            folder,
        };
        let (token, key) = (format!("{:032x}", fastrand::u128(..)), rcgen::KeyPair::generate()?);
        cluster.folder.write("tokens.csv", format!("{token},admin,admin,system:masters\n"))?;
        cluster.folder.write("accounts.key", key.serialize_pem())?;
        cluster.folder.write("accounts.pub", key.public_key_pem())?;
        cluster.folder.write("audit.yaml", audit::POLICY)?;
        cluster.write_kubeconfig("admin", "default", &token)?;
        cluster.start_api_server()?;
        Ok(cluster)
    }

    pub fn kill_api_server(&self) {
        self.api_server.lock().take();
    }

    /// Returns once it is ready.
    pub fn start_api_server(&self) -> Result<()> {
        let mut command = Command::new(Tool::ApiServer.path()?);
        command.current_dir(self.folder.path()).args([
            &format!("--etcd-servers={}", self.etcd_url),
            &format!("--secure-port={}", self.port),
            "--cert-dir=certs",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=127.1.0.0/24",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://127.0.0.1",
            "--service-account-key-file=accounts.pub",
            "--service-account-signing-key-file=accounts.key",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--audit-policy-file=audit.yaml",
            "--audit-log-path=audit.log",
            "--audit-log-maxsize=100000",
        ]);
        command.env("GOGC", GOGC);
        let mut server = Process::spawn(&mut command, self.folder.path().join("apiserver.log"))?;
        let deadline = Instant::now() + Duration::from_secs(180);
        while run(self.kubectl()?.args(["get", "--raw=/readyz"]), "").is_err() {
            if !server.is_running() || Instant::now() > deadline {
                bail!("kube-apiserver did not become ready:\n{}", server.log());
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        *self.api_server.lock() = Some(server);
        Ok(())
    }

    fn start_controllers(&mut self) -> Result<()> {
        let mut command = Command::new(Tool::ControllerManager.path()?);
        command.arg("--kubeconfig").arg(self.kubeconfig()).args([
            "--secure-port=0",
            "--leader-elect=false",
            "--kube-api-qps=200",
            "--controllers=garbagecollector,namespace,serviceaccount,clusterrole-aggregation",
        ]);
        self.controller_manager = Some(Process::spawn(&mut command, self.folder.path().join("controllers.log"))?);
        Ok(())
    }

    /// The administrator's.
    pub fn kubeconfig(&self) -> PathBuf {
        self.folder.path().join("admin.kubeconfig")
    }

    /// A kubeconfig that acts as the chart's ServiceAccount. Its token is made once, so it does not outlast a reinstall.
    pub fn operator_kubeconfig(&self) -> Result<PathBuf> {
        let mut made = self.operator_kubeconfig.lock();
        if let Some(path) = &*made {
            return Ok(path.clone());
        }
        let path = self.kubeconfig_of("glhook-system", "glhook")?;
        *made = Some(path.clone());
        Ok(path)
    }

    /// A kubeconfig that acts as a service account, in its namespace.
    pub fn kubeconfig_of(&self, namespace: &str, account: &str) -> Result<PathBuf> {
        self.write_kubeconfig(
            &format!("{account}-{:x}", fastrand::u64(..)),
            namespace,
            &self.token_of(namespace, account)?,
        )
    }

    pub fn token_of(&self, namespace: &str, account: &str) -> Result<String> {
        Ok(run(self.kubectl()?.args(["create", "token", account, "--duration=24h", "-n", namespace]), "")?
            .trim()
            .into())
    }

    pub fn url(&self) -> String {
        format!("https://127.0.0.1:{}", self.port)
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("certs/apiserver.crt")
    }

    fn write_kubeconfig(&self, name: &str, namespace: &str, token: &str) -> Result<PathBuf> {
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "testbed",
            "contexts": [{"name": "testbed", "context": {"cluster": "testbed", "user": name, "namespace": namespace}}],
            "users": [{"name": name, "user": {"token": token}}],
            "clusters": [{"name": "testbed", "cluster": {
                "server": self.url(),
                "certificate-authority": self.certificate(),
            }}],
        });
        self.folder.write(&format!("{name}.kubeconfig"), config.to_string())
    }

    pub fn kubectl(&self) -> Result<Command> {
        self.command(&Tool::Kubectl.path()?)
    }

    pub fn helm(&self) -> Result<Command> {
        self.command(&Tool::Helm.path()?)
    }

    fn command(&self, program: &Path) -> Result<Command> {
        let mut command = Command::new(program);
        command.current_dir(in_repo("")).env("KUBECONFIG", self.kubeconfig());
        command.env("KUBECACHEDIR", self.folder.path().join("cache")).env("GOGC", GOGC);
        Ok(command)
    }

    /// Every request of every service account so far, oldest first.
    pub fn api_calls(&self) -> Result<Vec<ApiCall>> {
        self.audit_log.lock().calls()
    }
}
