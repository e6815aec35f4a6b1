//! Giving back space: that of the seats that this node has left, and that of wasteful segments.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::Instant;

use super::strays::drop_pieces;
use super::{Chore, ChoreError, Shift};
use crate::client::key_after;
use crate::ids::VolumeId;
use crate::map::{Kind, Row};
use crate::registers::MAX_LISTED_KEYS;

/// Relocated with one sync, while puts wait.
const BATCH_BYTES: u64 = 4 << 20;
const BATCH_PIECES: usize = 1024;
/// Looking for waste reads the whole index, and gets this small a part of the time.
const DUTY: u32 = 10;

#[derive(Default)]
pub(super) struct Tidy {
    /// The rows that have nothing stray here, each with this node's seat in it.
    clean: BTreeMap<Row, Option<usize>>,
    /// The count of clearances that compaction has seen to, and the earliest time for the next look.
    compacted: Option<(u64, Instant)>,
}

#[async_trait(?Send)]
impl Chore for Tidy {
    fn name(&self) -> &'static str {
        "tidy"
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        let map = shift.map();
        if shift.stores.blocks.pieces.map_version() != map.version {
            return Ok(());
        }
        self.clean.retain(|row, _| !map.moves.contains_key(row) && !map.is_deleted(row.volume));
        let mut outcome = Ok(());
        for mut rows in map.tables() {
            let seat = |row: &Row| map.seat_of(*row, shift.me);
            rows.retain(|row| {
                !map.moves.contains_key(row) && self.clean.get(row) != Some(&seat(row))
            });
            match rows.first().map(|row| map.kind(*row)) {
                Some(Kind::Blocks) => {
                    if let Err(obstacle) = drop_pieces(shift, &map, &rows).await {
                        outcome = Err(obstacle);
                        continue;
                    }
                }
                Some(Kind::Registers) if rows.iter().any(|row| seat(row).is_none()) => {
                    drop_elements(shift, rows[0].volume).await?;
                }
                _ => {}
            }
            self.clean.extend(rows.iter().map(|row| (*row, seat(row))));
        }
        let (clearances, start) = (shift.stores.blocks.pieces.clearances(), Instant::now());
        if self.compacted.is_none_or(|(seen, next)| seen != clearances && start >= next) {
            let mut looked = std::time::Duration::ZERO;
            for &volume in map.volumes.keys() {
                let start = Instant::now();
                let found =
                    shift.on_disk(move |it| it.blocks.pieces.wasteful_segments(volume)).await?;
                looked += start.elapsed();
                compact(shift, volume, found).await?;
            }
            self.compacted = Some((clearances, Instant::now() + looked * DUTY));
        }
        outcome
    }
}

async fn drop_elements(shift: &Shift, volume: VolumeId) -> Result<(), ChoreError> {
    let mut next = Some(Bytes::new());
    while let Some(from) = next {
        let list =
            move |it: &super::Stores| it.registers.store.list(volume, &[], &from, MAX_LISTED_KEYS);
        let (names, more) = shift.on_disk(list).await?;
        next = names.last().filter(|_| more).and_then(|last| key_after(last));
        shift.stores.registers.drop_strays(volume, names).await?;
    }
    Ok(())
}

async fn compact(shift: &Shift, volume: VolumeId, segments: Vec<u32>) -> Result<(), ChoreError> {
    if segments.is_empty() {
        return Ok(());
    }
    let (blocks, sealed) = (&shift.stores.blocks, segments.clone());
    blocks
        .change(move |it| {
            it.seal(volume, &sealed);
            Ok(())
        })
        .await?;
    let mut residents = blocks.pieces.residents(volume, segments.clone());
    loop {
        let (batch, bytes);
        (batch, bytes, residents) = shift
            .on_disk(move |_| {
                let (mut batch, mut bytes) = (Vec::new(), 0);
                while bytes < BATCH_BYTES
                    && batch.len() < BATCH_PIECES
                    && let Some((piece, len)) = residents.next().transpose()?
                {
                    batch.push(piece);
                    bytes += u64::from(len);
                }
                Ok((batch, bytes, residents))
            })
            .await?;
        if batch.is_empty() {
            return blocks.change(move |it| it.retire(volume, &segments)).await;
        }
        shift.report(0, 0);
        shift.spend(2 * bytes).await;
        blocks.change(move |it| it.relocate(volume, &batch)).await??;
    }
}
