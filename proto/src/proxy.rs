//! Reaching the server through an HTTP proxy's CONNECT. TLS runs from end to end inside the tunnel.

use std::io;
use std::net::IpAddr;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use tokio::net::TcpStream;
use tonic::transport::Uri;
use tower::ServiceExt;

/// Decides alone if it is set, even for loopback. Empty means no proxy.
const OWN_VARIABLE: &str = "EXECPROOF_PROXY";

/// Its `Debug` leaves the credentials out.
#[derive(Debug, Clone)]
pub(crate) struct Proxy(Intercept);

impl Proxy {
    /// The proxy that the environment names for `server`. An error never repeats the value, which may hold a password.
    pub(crate) fn choose(
        server: &Uri,
        variable: impl Fn(&str) -> Option<String>,
    ) -> io::Result<Option<Self>> {
        let first = |names: [&'static str; 2]| {
            names.into_iter().find_map(|name| Some((name, variable(name).filter(|value| !value.is_empty())?)))
        };
        let ((name, url), exceptions) = match (variable(OWN_VARIABLE), first(["HTTPS_PROXY", "https_proxy"]))
        {
            (Some(url), _) if !url.is_empty() => ((OWN_VARIABLE, url), String::new()),
            (None, Some(usual)) if !is_this_host(server) => {
                (usual, first(["NO_PROXY", "no_proxy"]).unwrap_or_default().1)
            }
            _ => return Ok(None),
        };
        let intercept = |url: &str, exceptions: &str| {
            Matcher::builder().https(url).no(exceptions).build().intercept(server)
        };
        // The matcher takes `*` for every name, and not for addresses.
        if exceptions.trim() == "*" || intercept("proxy", &exceptions).is_none() {
            return Ok(None);
        }
        // With a bare `@` or `/` in it, part of a password would pass for the proxy's name.
        let is_sound = |proxy: &Intercept| {
            proxy.uri().scheme_str() == Some("http")
                && url.matches('@').count() == usize::from(proxy.basic_auth().is_some())
        };
        let proxy = intercept(url.trim(), "").filter(is_sound).ok_or_else(|| {
            io::Error::other(format!(
                "{name} must look like http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, with special characters percent-encoded"
            ))
        })?;
        Ok(Some(Self(proxy)))
    }

    pub(crate) async fn tunnel(&self, server: Uri) -> io::Result<TcpStream> {
        let mut tunnel = Tunnel::new(self.0.uri().clone(), HttpConnector::new());
        if let Some(credentials) = self.0.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        Ok(tunnel.oneshot(server).await.map_err(io::Error::other)?.into_inner())
    }

    pub(crate) fn address(&self) -> &str {
        self.0.uri().authority().map_or("", |authority| authority.as_str())
    }
}

/// To a proxy, these addresses would mean its own machine.
fn is_this_host(server: &Uri) -> bool {
    let host = server.host().unwrap_or_default().trim_matches(['[', ']']);
    let address = host.parse().map(|address: IpAddr| address.to_canonical());
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.is_loopback() || address.is_unspecified())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(host: &str, variables: &[(&str, &str)]) -> Result<Option<String>, String> {
        let variable =
            |name: &str| variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string());
        let chosen = Proxy::choose(&format!("https://{host}:7443").parse().unwrap(), variable);
        chosen.map(|proxy| proxy.map(|proxy| proxy.address().to_owned())).map_err(|error| error.to_string())
    }

    #[test]
    fn the_usual_variables_spare_loopback_and_ours_outranks_them() {
        let usual = ("https_proxy", "http://me:secret@usual:3128");
        for (host, other, expected) in [
            ("a.example", ("NO_PROXY", "b.example"), Some("usual:3128")),
            ("a.example", ("HTTPS_PROXY", "upper:1"), Some("upper:1")),
            ("a.example", ("no_proxy", "b, .example"), None),
            ("10.1.2.3", ("NO_PROXY", "10.0.0.0/8"), None),
            ("10.1.2.3", ("NO_PROXY", "*"), None),
            ("a.example", (OWN_VARIABLE, ""), None),
            ("127.9.9.9", usual, None),
            ("[::1]", usual, None),
            ("localhost", usual, None),
            ("localhost", (OWN_VARIABLE, "http://own:1"), Some("own:1")),
        ] {
            assert_eq!(choose(host, &[usual, other]).unwrap().as_deref(), expected, "{host} {other:?}");
        }
    }

    #[test]
    fn a_bad_value_is_named_and_never_repeated() {
        for url in
            ["http://me:s@cret@p:1", "http://me:12/cret@p:1", "socks5://me:secret@p:1", "http://me:se cret@p"]
        {
            let error = choose("a.example", &[("HTTPS_PROXY", url)]).unwrap_err();
            assert!(error.starts_with("HTTPS_PROXY must") && !error.contains("cret"), "{error}");
        }
    }
}
