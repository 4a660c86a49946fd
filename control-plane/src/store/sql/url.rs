//! A `postgres://` URL, and the TLS that it asks for.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::files;
use execproof_evidence::text::{self, quoted};
use percent_encoding::percent_decode_str;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject as _;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_CA_FILE_BYTES: usize = 4 << 20;

/// It prints without its password, and no error repeats the URL.
#[derive(Clone)]
pub struct DatabaseUrl {
    config: Config,
    tls: MakeRustlsConnect,
}

impl DatabaseUrl {
    pub(super) fn hosts(&self) -> u32 {
        self.config.get_hosts().len().try_into().unwrap_or(1)
    }

    pub(super) async fn connect(
        &self,
    ) -> Result<(Client, impl Future<Output: Send> + Send + use<>), tokio_postgres::Error> {
        self.config.connect(self.tls.clone()).await
    }
}

impl FromStr for DatabaseUrl {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let url = url.trim();
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err("it must look like postgres://USER:PASSWORD@HOST:5432/DATABASE".to_owned());
        }
        // The client knows neither a CA file nor the modes that verify.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut mode, mut ca_file, mut others) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value.to_ascii_lowercase()),
                Some(("sslrootcert", value)) => ca_file = Some(percent_decode_str(value).decode_utf8_lossy()),
                _ => others.push(pair),
            }
        }
        let mut config: Config = format!("{base}?{}", others.join("&")).parse().map_err(|error| {
            std::error::Error::source(&error)
                .map_or_else(|| "it cannot be read".to_owned(), ToString::to_string)
        })?;
        if config.get_hosts().is_empty() {
            return Err("it names no host".to_owned());
        }
        let encrypted = match mode.as_deref() {
            None => ca_file.is_some() || !config.get_hosts().iter().all(is_local),
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            Some(other) => {
                return Err(format!(
                    "sslmode is {}; the database holds the roots' keys, so choose verify-full, or disable",
                    quoted(other)
                ));
            }
        };
        config.ssl_mode(if encrypted { SslMode::Require } else { SslMode::Disable });
        config.target_session_attrs(TargetSessionAttrs::ReadWrite).connect_timeout(CONNECT_TIMEOUT);
        if config.get_application_name().is_none() {
            config.application_name("execproof-server");
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        let roots = match ca_file.as_deref() {
            _ if !encrypted => Vec::new(),
            None | Some("system") => rustls_native_certs::load_native_certs().certs,
            Some(path) => read_certificates(Path::new(path))?,
        };
        Ok(Self { config, tls: connector(roots).map_err(|error| error.to_string())? })
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = files::read(path, MAX_CA_FILE_BYTES).map_err(|error| format!("sslrootcert: {error}"))?;
    let pem = text::decode(&bytes).map_err(|error| format!("sslrootcert: {error}"))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("sslrootcert: {} is not a file of PEM certificates", path.display()))
}

fn connector(certificates: Vec<CertificateDer<'static>>) -> Result<MakeRustlsConnect, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
    let config =
        builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    Ok(MakeRustlsConnect::new(config))
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match self.config.get_hosts().first() {
            Some(Host::Tcp(name)) => name.clone(),
            _ => "this machine".to_owned(),
        };
        let name = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        write!(formatter, "{} on {host}", quoted(name))
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_local_database_goes_without_tls_unasked() {
        for (url, mode) in [
            ("postgres://u:p@db.example/x", SslMode::Require),
            ("postgres://u:p@127.0.0.1,db.example/x", SslMode::Require),
            ("postgres://u:p@db.example/x?connect_timeout=3&sslmode=DISABLE", SslMode::Disable),
            ("postgresql://u:p@localhost:5433/x", SslMode::Disable),
            ("postgres://u:p@[::1]/x?sslmode=verify-full\n", SslMode::Require),
        ] {
            assert_eq!(url.parse::<DatabaseUrl>().unwrap().config.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, words) in [
            ("mysql://u:hunter2@h/x", "must look like"),
            ("postgres://u:hunter2@h:port/x", "port"),
            ("postgres://u:hunter2@h/x?sslmode=prefer", "verify-full"),
            ("postgres://u:hunter2@h/x?colour=red", "colour"),
            ("postgres://u:hunter2@h/x?sslrootcert=/dev/null", "sslrootcert"),
            ("postgres://u:hunter2@/x", "no host"),
        ] {
            let error = url.parse::<DatabaseUrl>().unwrap_err();
            assert!(error.contains(words) && !error.contains("hunter2"), "{url}: {error}");
        }
        let url: DatabaseUrl = "postgres://u:hunter2@localhost/x".parse().unwrap();
        assert_eq!(format!("{url:?}"), "\"x\" on localhost");
    }
}
