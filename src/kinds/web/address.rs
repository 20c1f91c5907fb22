//! Which addresses a caller's URL may lead to: the public internet, and what else is listed.
//!
//! It resolves nothing and opens nothing. Whoever connects must ask about the very address that it
//! connects to, since a name's next answer may differ from its last.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct AddressRules {
    /// Whether all private addresses are allowed. Link-local ones, and the others at which clouds
    /// serve a machine's credentials, must still be listed.
    pub allows_private: bool,
    pub listed: Vec<Allowed>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Allowed {
    /// A name or an address, on one port or on any.
    Host(String, Option<u16>),
    /// An address, and how many of its first bits count.
    Network(IpAddr, u8),
}

impl AddressRules {
    /// Whether this host is listed, so that it may have any address. It is written as in a URL.
    pub fn lists(&self, host: &str, port: u16) -> bool {
        let host = canonical_host(host);
        self.listed.iter().any(|allowed| match allowed {
            Allowed::Host(own, only) => *own == host && only.is_none_or(|only| only == port),
            Allowed::Network(..) => false,
        })
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let is_listed = |allowed: &Allowed| match allowed {
            Allowed::Network(network, bits) => is_in(address, *network, *bits),
            Allowed::Host(..) => false,
        };
        let reached = embedded(address).unwrap_or(address);
        is_public(reached)
            || (self.allows_private && !is_metadata(reached))
            || self.listed.iter().any(is_listed)
    }
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a host, a host:port, or a network such as 10.0.0.0/8";
        let most = |address: IpAddr| if address.is_ipv4() { 32 } else { 128 };
        if let Some((address, bits)) = text.split_once('/') {
            let network = literal(address).zip(bits.parse().ok());
            let network = network.filter(|(address, bits)| *bits <= most(*address));
            return network.map(|(address, bits)| Self::Network(address, bits)).ok_or(EXPECTED);
        }
        if let Some(address) = literal(text).map(|address| address.to_canonical()) {
            return Ok(Self::Network(address, most(address)));
        }
        if let Ok(socket) = text.parse::<SocketAddr>() {
            return Ok(Self::Host(socket.ip().to_canonical().to_string(), Some(socket.port())));
        }
        let (name, port) = match text.split_once(':') {
            Some((name, port)) => (name, Some(port.parse().map_err(|_| EXPECTED)?)),
            None => (text, None),
        };
        let is_name =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        (is_name && !name.is_empty())
            .then(|| Self::Host(canonical_host(name), port))
            .ok_or(EXPECTED)
    }
}

/// The address, if the host of a URL is one.
pub(crate) fn literal(host: &str) -> Option<IpAddr> {
    host.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

fn canonical_host(host: &str) -> String {
    match literal(host) {
        Some(address) => address.to_canonical().to_string(),
        None => host.trim_end_matches('.').to_ascii_lowercase(),
    }
}

/// The IPv4 address to which a NAT64 or 6to4 gateway would pass the connection.
fn embedded(address: IpAddr) -> Option<IpAddr> {
    let IpAddr::V6(address) = address else { return None };
    match address.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            Some(Ipv4Addr::from((u32::from(high) << 16) | u32::from(low)).into())
        }
        _ => None,
    }
}

/// By IANA's registries of special-purpose addresses.
fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(own) => {
            let is_special = matches!(
                own.octets(),
                [0 | 10 | 127 | 224..=255, ..]
                    | [100, 64..=127, ..]
                    | [172, 16..=31, ..]
                    | [192, 168, ..]
                    | [192, 0, 0 | 2, _]
                    | [192, 88, 99, _]
                    | [198, 18 | 19, ..]
                    | [198, 51, 100, _]
                    | [203, 0, 113, _]
            );
            !is_special && !is_metadata(address)
        }
        // Only 2000::/3 is given out. Teredo and the ranges for documentation lie within it.
        IpAddr::V6(own) => match own.segments() {
            [0x2001, 0..=0x1ff | 0xdb8, ..] | [0x3fff, 0..=0xfff, ..] => false,
            [first, ..] => first >> 13 == 1,
        },
    }
}

/// Link-local addresses, and those of Alibaba's, Azure's and AWS's metadata that are not link-local.
fn is_metadata(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(own) => {
            matches!(own.octets(), [169, 254, ..] | [100, 100, 100, 200] | [168, 63, 129, 16])
        }
        IpAddr::V6(own) => matches!(own.segments(), [0xfe80..=0xfebf, ..] | [0xfd00, 0xec2, ..]),
    }
}

fn is_in(address: IpAddr, network: IpAddr, bits: u8) -> bool {
    let leading = |address: IpAddr| match address {
        IpAddr::V4(own) => u128::from(own.to_bits()) << 96,
        IpAddr::V6(own) => own.to_bits(),
    };
    address.is_ipv4() == network.is_ipv4()
        && (leading(address) ^ leading(network)).leading_zeros() >= bits.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PUBLIC: &str = "1.2.3.4 172.32.0.1 100.128.0.1 2600::1 ::ffff:1.2.3.4 64:ff9b::102:304";
    const PRIVATE: &str = "0.0.0.0 127.9.9.9 10.0.0.1 172.31.0.1 192.168.0.1 100.64.0.1 198.18.0.1 \
        224.0.0.1 255.255.255.255 :: ::1 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 \
        2002:7f00:1:: 2001::1 2001:db8::1 fc00::1 fec0::1 ff02::1";
    const LINK_LOCAL: &str = "169.254.0.7 ::ffff:169.254.0.7 64:ff9b::a9fe:7 fe80::1 fd00:ec2::7";

    #[track_caller]
    fn check(rules: &AddressRules, addresses: &str, is_allowed: bool) {
        for address in addresses.split(' ') {
            assert_eq!(rules.allows(address.parse().unwrap()), is_allowed, "{address}");
        }
    }

    #[test]
    fn only_public_addresses_are_allowed_in_any_spelling() {
        for allows_private in [false, true] {
            let rules = AddressRules { allows_private, listed: Vec::new() };
            check(&rules, PUBLIC, true);
            check(&rules, PRIVATE, allows_private);
            check(&rules, LINK_LOCAL, false);
        }
    }

    #[test]
    fn a_list_allows_just_what_it_names() {
        let listed = ["10.1.0.0/16", "fc00::/7", "192.168.0.7", "Wiki.Corp", "[::1]:81", "dev:82"];
        let listed = listed.map(|text| text.parse().unwrap()).into();
        let rules = AddressRules { allows_private: false, listed };
        check(&rules, "10.1.255.1 ::ffff:10.1.0.1 fd12::1 192.168.0.7", true);
        check(&rules, "10.2.0.1 a01::1 192.168.0.8 ::1 252.0.0.1", false);
        assert!(rules.lists("wiki.corp.", 1) && rules.lists("[::1]", 81) && rules.lists("dev", 82));
        assert!(
            !rules.lists("a.wiki.corp", 1) && !rules.lists("[::1]", 82) && !rules.lists("dev", 1)
        );
        for bad in ["", "10.0.0.0/33", "http://wiki", "wiki:x", "*.corp", "wiki/8"] {
            assert!(bad.parse::<Allowed>().is_err(), "{bad}");
        }
    }
}
