//! Makes each of the client's connections come from an address of its own, as a server's users do.

use std::fs;

use carousel_lab::{Bed, CLIENT_V4, Site};

/// The client's host rewrites addresses by port and keeps no state, at the same cost to any server.
pub(super) fn spread(bed: &Bed, site: &Site, is_kernel_server: bool) {
    let host = |port: u16| format!("{port} : 198.18.{}.{}", port >> 8, port & 0xff);
    let hosts = Vec::from_iter((32_768..=u16::MAX).map(host)).join(", ");
    let rules = format!(
        "table ip spread {{
             map hosts {{ type inet_service : ipv4_addr; elements = {{ {hosts} }}; }}
             chain out {{
                 type filter hook output priority raw; ip saddr set th sport map @hosts;
             }}
             chain back {{
                 type filter hook prerouting priority raw; ip daddr set {CLIENT_V4};
             }}
         }}\n"
    );
    let file = site.beside("spread.nft");
    fs::write(&file, rules).unwrap();
    bed.client.run(&format!("nft --file {}", file.display()));
    if is_kernel_server {
        (bed.server).run(&format!(
            "ip route add 198.18.0.0/16 via {CLIENT_V4} congctl cubic"
        ));
    }
}
