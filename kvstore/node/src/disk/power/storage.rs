//! A node's whole on-disk state, opened in the same order as a node does and driven one step at a time.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::raft::{Action, Answer, Command, CommandId, Operation, Query, Verdict};
use weftfs_kv_core::wire::register::{Element, Tag};
use weftfs_kv_core::{Batch, BlockHash, ClusterFile, EngineKind, Key, NodeId};

use super::script::{COMMIT_BYTES, Contents, Step, changes, noise, piece};
use crate::block::segments::segment_numbers;
use crate::block::store::tests::{EPOCH, VOLUME, map, put_of};
use crate::block::{DeleteRule, PieceStore};
use crate::disk::{Folder, RaftLog};
use crate::engine::{Engine, keys};
use crate::marks::Marks;
use crate::raft::Replicas;
use crate::{engine, register};

pub type Checked<T> = Result<T, Box<dyn Error>>;

const ME: NodeId = NodeId(1);
const GROUP: GroupId = GroupId { volume: VOLUME, partition: 0 };
/// Prefix of the keys that are written directly to the engine. A real node doesn't use it.
const PREFIX: &[u8] = b"z";
/// Pieces are numbered below this.
pub const PIECES: u32 = 24;

pub struct Storage {
    engine: Arc<dyn Engine>,
    log: RaftLog,
    replicas: Replicas,
    pieces: PieceStore,
    elements: register::Store,
    _folder: Folder,
}

fn ensure(holds: bool, otherwise: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

impl Storage {
    pub fn create(path: &Path, cluster: &ClusterFile, engine: EngineKind) {
        let mut map = map(EPOCH, None);
        Arc::make_mut(&mut map).volumes.values_mut().for_each(|it| it.records.truncate(1));
        let _held = Folder::claim_empty(path).unwrap();
        Folder::create(path, cluster, map, (ME, engine)).unwrap();
    }

    pub fn open(path: &Path, cluster: &ClusterFile) -> Checked<Self> {
        let folder = Folder::open(path, cluster)?;
        let (log, recovered) = RaftLog::open(path)?;
        let (marks, progress) = Marks::open(path)?;
        let log = log.with_mark(marks.log.clone())?;
        let engine =
            engine::Checked::open(folder.engine, &folder.engine_path(), marks.engine.clone());
        let engine: Arc<dyn Engine> = Arc::new(engine?);
        let replicas = Replicas::open(ME, engine.clone(), recovered)?;
        let pieces = PieceStore::open(ME, path, engine.clone(), replicas.map())?;
        let elements = register::Store::new(path, engine.clone());
        marks.save(&progress)?;
        let mut storage = Self { engine, log, replicas, pieces, elements, _folder: folder };
        storage.replicas.tick()?;
        storage.settle()?;
        Ok(storage)
    }

    /// Writes the log until the groups have nothing more to log, and returns their last answer.
    fn settle(&mut self) -> Checked<Option<Answer>> {
        let mut answer = None;
        loop {
            let mut output = self.replicas.drain()?;
            answer = output.answers.pop().map(|(_, it)| it).or(answer);
            if output.log.records.is_empty() {
                return Ok(answer);
            }
            let number = output.log.number;
            self.log.commit(vec![output.log], &*self.replicas.engine())?;
            self.replicas.persisted(number)?;
        }
    }

    fn ask(&mut self, operation: Operation) -> Checked<Answer> {
        self.replicas.request(0, GROUP, operation)?;
        // After a restart, a write waits until any earlier leases have expired.
        for _ in 0..20 {
            if let Some(answer) = self.settle()? {
                return Ok(answer);
            }
            self.replicas.tick()?;
        }
        Err("the group gave no answer".into())
    }

    fn commit(&mut self, number: u32) -> Checked<()> {
        let mut batch = Batch::default();
        for (name, value) in changes(number, COMMIT_BYTES) {
            match value {
                Some(value) => batch.put(Key::new(0, name), value),
                None => batch.delete(Key::new(0, name)),
            };
        }
        let (id, action) =
            (CommandId { client: 1, sequence: number.into() }, Action::Commit(batch.into()));
        let command = Command { id, floor: 0, since: 0, finished: Vec::new(), action };
        let answer = self.ask(Operation::Write(command))?;
        ensure(matches!(answer, Answer::Done(Verdict::Applied, _)), "a command was refused")
    }

    /// Performs any step except [`Step::Restart`].
    pub fn take(&mut self, step: &Step) -> Checked<()> {
        match step.clone() {
            Step::Restart => unreachable!("the caller restarts by opening a new Storage"),
            Step::Commit(number) => self.commit(number)?,
            Step::Checkpoint(number) => {
                let usual = std::mem::replace(&mut self.replicas.checkpoint_bytes, 0);
                self.commit(number)?;
                self.replicas.checkpoint_bytes = usual;
            }
            Step::Write(number, len) => {
                let pair = |(key, value): (Bytes, Option<Bytes>)| {
                    ([PREFIX, &key].concat(), value.map(Vec::from))
                };
                self.engine.write(changes(number, len).map(pair).into())?
            }
            Step::Sync => self.replicas.engine().sync()?,
            Step::Put(numbers) => {
                let puts: Vec<_> = numbers.map(piece).map(put_of).collect();
                self.pieces.put_all(&puts)?.into_iter().collect::<Result<(), _>>()?
            }
            Step::Delete(numbers) => {
                let named = numbers.map(|it| put_of(piece(it)).piece).map(|it| (it.hash, it.part));
                let rule = DeleteRule::Recoded(self.replicas.map().version);
                self.pieces.delete(VOLUME, &named.collect::<Vec<_>>(), rule)?;
            }
            Step::Compact => {
                let segments = segment_numbers(&self.pieces.pieces.folder(VOLUME))?;
                self.pieces.seal(VOLUME, &segments);
                let live_pieces = self.pieces.pieces.live_pieces(VOLUME, segments.clone());
                let live_pieces = live_pieces.map(|it| Ok(it?.0)).collect::<Checked<Vec<_>>>()?;
                for some in live_pieces.chunks(4) {
                    self.pieces.relocate(VOLUME, some)??;
                }
                self.pieces.retire(VOLUME, &segments)?;
            }
            Step::Element(name, number, len) => {
                let (tag, bytes) = (Tag { number: number.into(), writer: 1 }, noise(number, len));
                let element = Element::new(name.as_bytes(), 0, tag, Some(len as u32), bytes);
                let put = register::Put { volume: VOLUME, name: name.into(), row: 0, element };
                ensure(self.elements.put_all(&[put])? == [Ok(tag)], "an element was refused")?
            }
            Step::Forget(name) => self.elements.delete(VOLUME, &[name.into()])?,
        }
        Ok(())
    }

    /// Reads everything. Fails if a listed piece or element is damaged.
    pub fn contents(&mut self) -> Checked<Contents> {
        let mut found = Contents::default();
        let scan = Query::Scan { prefix: Bytes::new(), from: Bytes::new(), limit: u32::MAX };
        let Answer::Page(page, _) = self.ask(Operation::Read(scan))? else {
            return Err("the group can't be read".into());
        };
        found
            .records
            .extend(page.records.into_iter().map(|(name, it)| (name, blake3::hash(&it.value))));
        for pair in self.engine.scan(keys::with_prefix(PREFIX.to_vec())) {
            let (key, value) = pair?;
            found.pairs.insert(Bytes::from(key).slice(PREFIX.len()..), blake3::hash(&value));
        }
        let pieces = &self.pieces.pieces;
        for (number, put) in (0..PIECES).map(|it| (it, put_of(piece(it)))) {
            if let Some(read) = pieces.read(put.piece, 0..put.data.len())? {
                ensure(read == (put.sums, put.data), "an indexed piece is damaged")?;
                found.pieces.insert(number);
            }
        }
        let listed = pieces.list(VOLUME, (BlockHash::FIRST, BlockHash::LAST))?.0.len();
        let counts = [listed, pieces.usage()[&VOLUME].pieces as usize];
        ensure(counts == [found.pieces.len(); 2], "the pieces are miscounted")?;
        for name in self.elements.list(VOLUME, b"", b"", usize::MAX)?.0 {
            let element = self.elements.read(VOLUME, &name)?;
            ensure(element.is_intact(&name, 0), "a listed element is damaged")?;
            found.elements.insert(name, blake3::hash(&element.bytes));
        }
        Ok(found)
    }
}
