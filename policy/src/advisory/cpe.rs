//! CPE names, as a 2.3 string or a 2.2 URI.

use percent_encoding::percent_decode_str;

pub(crate) const ANY: &str = "*";
pub(crate) const NOT_APPLICABLE: &str = "-";

/// Unescaped and in lower case.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cpe {
    pub part: String,
    pub vendor: String,
    pub product: String,
    pub version: String,
    pub update: String,
    /// Edition, language, software edition, target software, target hardware and other.
    pub variant: [String; 6],
}

impl Cpe {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut fields = fields(text)?;
        let mut next = || fields.next().unwrap_or(ANY);
        let is_uri = text.trim_start().as_bytes().get(4) == Some(&b'/');
        let [part, vendor, product, version, update] = std::array::from_fn(|_| plain(next(), is_uri));
        let mut variant: [&str; 6] = std::array::from_fn(|_| next());
        // A URI packs the later attributes into its edition: `~edition~software~target~hardware~other`.
        if let Some(packed) = variant[0].strip_prefix('~').filter(|_| is_uri) {
            [0, 2, 3, 4, 5].into_iter().zip(packed.split('~')).for_each(|(at, field)| variant[at] = field);
        }
        let variant = variant.map(|field| plain(field, is_uri));
        (product != ANY).then_some(Self { part, vendor, product, version, update, variant })
    }

    /// Only the product, which is enough to pass over most of a feed.
    pub(crate) fn product(text: &str) -> Option<String> {
        Some(plain(fields(text)?.nth(2)?, text.trim_start().as_bytes().get(4) == Some(&b'/')))
    }

    pub(crate) fn is_same_product(&self, other: &Self) -> bool {
        self.product == other.product && agree(&self.part, &other.part) && agree(&self.vendor, &other.vendor)
    }
}

pub(crate) fn agree(left: &str, right: &str) -> bool {
    left == right || left == ANY || right == ANY
}

fn fields(text: &str) -> Option<impl Iterator<Item = &str>> {
    let (scheme, rest) = text.trim().split_once(':')?;
    let rest = rest.strip_prefix("2.3:").or(rest.strip_prefix('/'))?;
    let mut is_escaped = false;
    let is_separator = move |character: char| {
        let separates = character == ':' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        separates
    };
    scheme.eq_ignore_ascii_case("cpe").then(|| rest.split(is_separator))
}

fn plain(field: &str, is_uri: bool) -> String {
    match field {
        "" => ANY.to_owned(),
        _ if is_uri => percent_decode_str(field).decode_utf8_lossy().to_ascii_lowercase(),
        _ => field.replace('\\', "").to_ascii_lowercase(),
    }
}
