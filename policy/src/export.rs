//! An outcome in other tools' formats. Each is a pure function of the outcome.

mod openvex;
mod sarif;

pub use self::openvex::openvex;
pub use self::sarif::sarif;
use crate::engine::Finding;

fn advice(finding: &Finding) -> String {
    match &finding.fixed {
        Some(version) => format!("Upgrade {} to {version}.", finding.package.package_name()),
        None => "No fixed version is known; see the advisory.".to_owned(),
    }
}
