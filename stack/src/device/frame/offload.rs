//! Segmentation and checksums in software, for ports that lack them.

use super::{Frame, Offload, Offloads, Transport};
use crate::wire::MAX_HEAD;
use crate::wire::checksum::Sum;

/// Does the work on `frame` that a port with `offloads` cannot, and hands the results to `emit`.
pub(crate) fn adapt(frame: Frame<'_>, offloads: Offloads, mut emit: impl FnMut(Frame<'_>)) {
    let Some(offload) = frame.offload else {
        return emit(frame);
    };
    let supported = match (offload.segment_size, offload.transport) {
        (None, _) => offloads.checksum,
        (Some(_), Transport::Tcp) => offloads.tcp_segmentation,
        (Some(_), Transport::Udp) => offloads.udp_segmentation,
    };
    let limit = offloads.segmentation_limit.unwrap_or(usize::MAX);
    let size = match offload.segment_size.map(|size| size.max(1)) {
        // As many whole segments as the port takes in one frame.
        Some(size) if supported && frame.len() > limit => {
            (limit.saturating_sub(frame.head.len()) / size).max(1) * size
        }
        _ if supported => return emit(frame),
        size => size.unwrap_or(usize::MAX),
    };

    let mut buffer = [0; MAX_HEAD];
    let head = &mut buffer[..frame.head.len()];
    head.copy_from_slice(frame.head);
    let (ip_header, header) = (
        offload.ip_start..offload.transport_start,
        offload.transport_start..,
    );
    let (mut rest, mut described) = (frame.payload, None);
    loop {
        let offset = frame.payload.len() - rest.len();
        let payload = rest.split_to(size);
        if offload.segment_size.is_some() {
            // Pieces of one length have the same IP header.
            if described.replace(payload.len()) != Some(payload.len()) {
                let len = head.len() - offload.transport_start + payload.len();
                describe_packet(
                    &mut head[ip_header.clone()],
                    offload.is_ipv4(frame.head),
                    len,
                );
            }
            let (whole, header) = (&frame.head[header.clone()], &mut head[header.clone()]);
            header.copy_from_slice(whole);
            describe_piece(header, offload.transport, offset, payload.len(), rest.len());
        }
        if !offloads.checksum {
            let header = &mut head[offload.transport_start..];
            let sum = payload.parts().fold(Sum::default().with(header), Sum::with);
            let checksum = match (sum.finish(), offload.transport) {
                // Zero means "no checksum" in UDP (RFC 768).
                ([0, 0], Transport::Udp) => [0xff; 2],
                (checksum, _) => checksum,
            };
            put(header, offload.transport.checksum_offset(), checksum);
        }
        emit(Frame {
            head,
            payload,
            offload: offloads.checksum.then_some(Offload {
                segment_size: offload.segment_size.filter(|&size| size < payload.len()),
                ..offload
            }),
        });
        if rest.len() == 0 {
            return;
        }
    }
}

/// Makes `ip` the header of a packet that carries `len` bytes.
fn describe_packet(ip: &mut [u8], is_ipv4: bool, len: usize) {
    if is_ipv4 {
        put(ip, 2, ((ip.len() + len) as u16).to_be_bytes());
        put(ip, 10, [0; 2]);
        put(ip, 10, Sum::default().with(ip).finish());
    } else {
        put(ip, 4, ((ip.len() - IPV6_HEADER + len) as u16).to_be_bytes());
    }
}

/// Turns the header of a whole into that of the `len` bytes with `before` and `after` around.
fn describe_piece(
    header: &mut [u8],
    transport: Transport,
    before: usize,
    len: usize,
    after: usize,
) {
    match transport {
        Transport::Udp => put(header, 4, ((header.len() + len) as u16).to_be_bytes()),
        Transport::Tcp => {
            let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
            put(
                header,
                4,
                sequence.wrapping_add(before as u32).to_be_bytes(),
            );
            if after > 0 {
                header[13] &= !(FIN | PSH);
            }
            if before > 0 {
                header[13] &= !CWR;
            }
        }
    }

    shorten_pseudo_header(header, transport, before + after);
}

/// Takes `len` off the length in the pseudo-header whose sum is in `header` (RFC 1624).
pub(crate) fn shorten_pseudo_header(header: &mut [u8], transport: Transport, len: usize) {
    let field = transport.checksum_offset();
    let sum = Sum::default()
        .with(&header[field..field + 2])
        .with(&(!(len as u16)).to_be_bytes());
    put(header, field, sum.partial());
}

fn put<const N: usize>(header: &mut [u8], at: usize, value: [u8; N]) {
    header[at..at + N].copy_from_slice(&value);
}

const IPV6_HEADER: usize = 40;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;
