//! The addresses that the server listens on, hands out and is certified for.

use std::net::{Ipv6Addr, SocketAddr};

use execproof_proto::access::is_address;
use rustls::pki_types::ServerName;

pub fn parse_listen(text: &str) -> Result<String, &'static str> {
    let host = text.rsplit_once(':').map_or("", |(host, _)| host);
    let well_formed = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => !host.contains(':') && is_host(host),
    };
    if well_formed && is_address(text) {
        Ok(text.to_owned())
    } else {
        Err("expected HOST:PORT, such as 0.0.0.0:7443, [::1]:7443 or proof.example.com:7443")
    }
}

pub fn parse_advertise(text: &str) -> Result<String, &'static str> {
    let address = parse_listen(text)?;
    let wildcard = address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified());
    if wildcard || address.rsplit(':').next().is_some_and(|port| port.parse() == Ok(0)) {
        return Err("agents cannot dial a wildcard address or port 0; give the address that they reach");
    }
    Ok(address)
}

/// This machine's name, or `localhost` if it has none that a client could dial.
pub fn host_name() -> String {
    #[cfg(unix)]
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    #[cfg(not(unix))]
    let name = std::env::var("COMPUTERNAME").unwrap_or_default();
    if is_host(&name) { name } else { "localhost".to_owned() }
}

/// The address to hand out when none was given: the host as it was typed, with the port that was bound.
pub fn advertised(listen: &str, bound: SocketAddr, host_name: &str) -> String {
    let typed = listen.rsplit_once(':').map_or(listen, |(host, _)| host);
    format!("{}:{}", if bound.ip().is_unspecified() { host_name } else { typed }, bound.port())
}

/// Every name by which a client that checks names may reach this server.
pub fn certificate_names(advertised: &str, bound: SocketAddr, host_name: &str) -> Vec<String> {
    let advertised =
        advertised.rsplit_once(':').map_or(advertised, |(host, _)| host).trim_matches(['[', ']']);
    let mut names = Vec::from(["localhost", "127.0.0.1", "::1", host_name, advertised].map(str::to_owned));
    names.extend((!bound.ip().is_unspecified()).then(|| bound.ip().to_string()));
    names.sort();
    names.dedup();
    names
}

fn is_host(text: &str) -> bool {
    ServerName::try_from(text).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_is_advertised_as_the_host_name_with_the_bound_port() {
        let cases = [
            ("0.0.0.0:0", "0.0.0.0:41", "box:41"),
            ("[::]:41", "[::]:41", "box:41"),
            ("[::1]:0", "[::1]:41", "[::1]:41"),
            ("localhost:0", "127.0.0.1:41", "localhost:41"),
        ];
        for (listen, bound, expected) in cases {
            assert_eq!(advertised(&parse_listen(listen).unwrap(), bound.parse().unwrap(), "box"), expected);
        }
    }

    #[test]
    fn the_certificate_names_loopback_the_host_and_the_advertised_address() {
        let names = certificate_names("[fd00::1]:41", "0.0.0.0:41".parse().unwrap(), "box");
        assert_eq!(names, ["127.0.0.1", "::1", "box", "fd00::1", "localhost"]);
    }

    #[test]
    fn an_address_that_nobody_could_dial_is_refused() {
        for text in
            ["7443", ":7443", "host", "::1:7443", "[x]:1", "a/b:1", "host:99999", "0.0.0.0:1", "host:0"]
        {
            assert!(parse_advertise(text).is_err(), "{text}");
        }
        assert!(parse_advertise("proof.example.com:443").is_ok());
    }
}
