//! What a gateway says of its uplink. It follows the body of its announcement, where routers that
//! do not know it pass it on unread.

use bytes::{Buf, BufMut, Bytes};
use cache_common::Addr;
use cache_common::wire::MAX_DATAGRAM;

use super::fields::{WireError, take};
use super::zone::{FIXED, UPLINK, Zone, ZoneBody};
use crate::item::{Signer, Trust};
use crate::named_enum;

named_enum! {
    /// What is known of a source.
    pub enum Condition {
        /// Nothing recent.
        Unknown => "unknown",
        /// It answers.
        Up => "up",
        /// It is late, and is being checked.
        Suspect => "suspect",
        /// It has failed a check.
        Down => "down",
    }
}

/// Keeps these signatures from meaning anything else.
const CONTEXT: &[u8] = b"mesh-cache uplink 1";

const CONDITIONS: [Condition; 3] = [Condition::Unknown, Condition::Up, Condition::Down];

/// The state of a gateway's uplink.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UplinkReport {
    pub(crate) condition: Condition,
    /// Drawn when the gateway's daemon starts. It may have no clock.
    pub(crate) run: u32,
    /// Counts the reports of that run.
    pub(crate) serial: u32,
    signature: Option<[u8; 64]>,
}

impl UplinkReport {
    pub(crate) const MAX_LEN: usize = 10 + 64;

    /// An uplink that is only suspect is reported as up.
    pub fn new(
        gateway: &Addr,
        condition: Condition,
        (run, serial): (u32, u32),
        signer: Option<&Signer>,
    ) -> Self {
        let condition = if condition == Condition::Suspect { Condition::Up } else { condition };
        let unsigned = Self { condition, run, serial, signature: None };
        Self { signature: signer.map(|it| it.sign(&unsigned.signed_text(gateway))), ..unsigned }
    }

    /// With no key, any report will do.
    pub(crate) fn is_trusted(&self, gateway: &Addr, trust: &Trust) -> bool {
        trust.0.is_empty()
            || self.signature.is_some_and(|it| trust.verifies(&self.signed_text(gateway), &it))
    }

    fn signed_text(&self, gateway: &Addr) -> Vec<u8> {
        let mut text = [CONTEXT, zerocopy::IntoBytes::as_bytes(gateway)].concat();
        self.emit_unsigned(&mut text);
        text
    }

    fn emit_unsigned(&self, out: &mut Vec<u8>) {
        out.put_u8(CONDITIONS.iter().position(|it| *it == self.condition).unwrap_or(0) as u8);
        out.put_u32(self.run);
        out.put_u32(self.serial);
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        self.emit_unsigned(out);
        out.put_u8(self.signature.is_some().into());
        out.extend(self.signature.iter().flatten());
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        let condition =
            *CONDITIONS.get(usize::from(bytes.try_get_u8()?)).ok_or(WireError::Field)?;
        let (run, serial) = (bytes.try_get_u32()?, bytes.try_get_u32()?);
        let signature = (bytes.try_get_u8()? == 1).then(|| take(&mut bytes)).transpose()?;
        Ok(Self { condition, run, serial, signature })
    }
}

impl Zone {
    /// The report in the announcement that this was parsed from, if it has one that can be read.
    pub fn uplink(&self, datagram: &[u8]) -> Option<UplinkReport> {
        let ZoneBody::Server(server) = &self.body else { return None };
        let hosts: usize = server.serves.hosts.iter().map(|host| 1 + host.len()).sum();
        let rest = datagram.get(FIXED + size_of::<Addr>() + 3 + hosts..)?;
        UplinkReport::parse(rest).ok().filter(|_| datagram[FIXED - 1] & UPLINK != 0)
    }

    /// It is an announcement.
    pub fn emit_with_uplink(&self, report: Option<&UplinkReport>) -> Bytes {
        let Some(report) = report else { return self.emit() };
        let mut out = self.emit_within(MAX_DATAGRAM - UplinkReport::MAX_LEN);
        out[FIXED - 1] |= UPLINK;
        report.emit(&mut out);
        out.into()
    }
}
