//! The names of beacons that are not functions: `image:load`, and `etw:PROVIDER/EVENT[/KEYWORDS]`.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY};
use execproof_evidence::beacon::function::Function;

use super::decode::RESERVED;
use super::record::Guid;

/// The beacon whose hit is that a process has loaded the file.
pub const IMAGE_LOAD: &str = "image:load";
const PREFIX: &str = "etw:";
/// A bit that is set aside for sessions. It selects the events that have no keyword, where a mask of zero would turn
/// on all that a provider can do, and some of that is as dear as a dump of the heap.
const NO_KEYWORDS: u64 = 1 << 47;
/// What TraceLogging and EventSource put before a provider's name when they hash it.
const NAMESPACE: u128 = 0x482c2db2_c390_47c8_87f8_1a15bfc130fb;

/// One event of one provider.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Marker {
    pub provider: Guid,
    pub keywords: u64,
    /// Its id in decimal, or its TraceLogging name.
    event: String,
}

/// Whether only Windows can make anything of this name.
pub(crate) fn is_for_windows(function: &Function) -> bool {
    matches!(function, Function::Symbol(name) if name == IMAGE_LOAD) || Marker::of(function).is_some()
}

impl Marker {
    /// `None` for an ordinary function, such as `etw::start`.
    pub(crate) fn of(function: &Function) -> Option<Result<Self, String>> {
        let Function::Symbol(name) = function else { return None };
        name.strip_prefix(PREFIX).filter(|rest| !rest.starts_with(':')).map(Self::parse)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mask = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let parts = match text.split('/').collect::<Vec<_>>()[..] {
            [provider, event] => Some((provider, event, NO_KEYWORDS)),
            [provider, event, keywords] => {
                mask(keywords).map(|keywords| (provider, event, keywords | NO_KEYWORDS))
            }
            _ => None,
        };
        let (provider, event, keywords) = parts
            .filter(|(provider, event, _)| !provider.is_empty() && !event.is_empty())
            .ok_or("write etw:PROVIDER/EVENT or etw:PROVIDER/EVENT/0xKEYWORDS, such as etw:Shop.Checkout/OrderPlaced")?;
        let provider =
            provider.parse::<uuid::Uuid>().map_or_else(|_| hashed(provider), |id| Guid(id.as_u128()));
        if RESERVED.contains(&provider) {
            return Err(format!("{provider} is the kernel's provider, not a program's"));
        }
        Ok(Self { provider, keywords, event: event.to_owned() })
    }

    /// An event that has a name has no id worth the word.
    pub(super) fn fits(&self, provider: Guid, id: u16, name: Option<&str>) -> bool {
        self.provider == provider
            && name.map_or_else(|| self.event.parse() == Ok(id), |name| self.event == name)
    }
}

fn hashed(name: &str) -> Guid {
    let mut hash = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    hash.update(&NAMESPACE.to_be_bytes());
    name.to_uppercase().encode_utf16().for_each(|unit| hash.update(&unit.to_be_bytes()));
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finish().as_ref()[..16]);
    bytes[7] = bytes[7] & 0x0F | 0x50;
    Guid::from_bytes(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marker(name: &str) -> Option<Result<Marker, String>> {
        Marker::of(&Function::symbol(name).unwrap())
    }

    #[test]
    fn a_provider_is_named_by_its_guid_or_by_the_name_that_hashes_to_it() {
        // The example in the documentation of TRACELOGGING_DEFINE_PROVIDER.
        let by_guid = marker("etw:{CE5FA4EA-AB00-5402-8B76-9F76AC858FB5}/7/0x10").unwrap().unwrap();
        let by_name = marker("etw:MyCompany.MyComponent/Ready").unwrap().unwrap();
        assert_eq!((by_name.provider, by_guid.keywords & 0xFF), (by_guid.provider, 0x10));
        assert!(by_guid.fits(by_name.provider, 7, None) && !by_guid.fits(by_name.provider, 7, Some("Other")));
        assert!(by_name.fits(by_name.provider, 0, Some("Ready")) && !by_name.fits(Guid(1), 0, Some("Ready")));
    }

    #[test]
    fn a_wrong_name_says_what_to_write_and_a_scope_called_etw_is_left_alone() {
        for name in ["etw:Shop", "etw:/1", "etw:Shop/1/16", "etw:Shop/1/0x1/2"] {
            assert!(marker(name).unwrap().unwrap_err().contains("PROVIDER/EVENT"), "{name}");
        }
        assert!(
            marker("etw:ce1dbfb4-137e-4da6-87b0-3f59aa102cbc/46").unwrap().unwrap_err().contains("kernel")
        );
        assert_eq!(marker("etw::start"), None);
    }
}
