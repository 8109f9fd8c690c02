//! A host's report as text: `SERIAL DEMAND SHARE`, in bits per second.

use carousel_net::{FleetReport, Rate};

pub(super) fn write(serial: u64, report: FleetReport) -> String {
    let [demand, share] = [report.demand, report.share].map(Rate::bits_per_second);
    format!("{serial} {demand} {share}")
}

pub(super) fn parse(value: &[u8]) -> Option<(u64, FleetReport)> {
    let mut numbers = str::from_utf8(value).ok()?.split(' ');
    let mut next = || numbers.next()?.parse().ok();
    let serial = next()?;
    let [demand, share] = [next()?, next()?].map(Rate::from_bits_per_second);
    Some((serial, FleetReport::new(demand, share)))
}
