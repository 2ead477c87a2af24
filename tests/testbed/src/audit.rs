//! The API server's audit log, which shows the operator's requests from outside.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

/// Records what service accounts ask for, so that the operator's calls can be counted from outside.
pub(crate) const POLICY: &str = "
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  - {level: Metadata, userGroups: ['system:serviceaccounts']}
";

/// A request that a service account made.
#[derive(Clone, Debug)]
pub struct ApiCall {
    pub verb: String,
    pub resource: String,
    pub namespace: String,
}

impl ApiCall {
    fn from_event(event: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        Self {
            verb: text(&event["verb"]),
            resource: text(&event["objectRef"]["resource"]),
            namespace: text(&event["objectRef"]["namespace"]),
        }
    }

    pub fn is_write(&self) -> bool {
        !matches!(self.verb.as_str(), "get" | "list" | "watch")
    }
}

/// Tests poll the log, and it grows large, so each line is parsed only once.
pub(crate) struct AuditLog {
    path: PathBuf,
    parsed_bytes: u64,
    calls: Vec<ApiCall>,
}

impl AuditLog {
    pub fn new(path: PathBuf) -> Self {
        Self { path, parsed_bytes: 0, calls: Vec::new() }
    }

    pub fn calls(&mut self) -> Result<Vec<ApiCall>> {
        let mut log = BufReader::new(File::open(&self.path).context("reading the audit log")?);
        log.seek(SeekFrom::Start(self.parsed_bytes))?;
        loop {
            let mut line = Vec::new();
            log.read_until(b'\n', &mut line)?;
            // The API server may still be writing the last line.
            if !line.ends_with(b"\n") {
                return Ok(self.calls.clone());
            }
            self.parsed_bytes += line.len() as u64;
            // An API server that was killed can leave half a line.
            if let Ok(event) = serde_json::from_slice(&line) {
                self.calls.push(ApiCall::from_event(&event));
            }
        }
    }
}
