# shellcheck shell=bash
# The cases of `run`: outside test suites, other programs, mmap, and behaviour that only root can set up.

py() { python3 -c "import errno, fcntl, mmap, os, sqlite3, threading
A, B = os.environ['A'], os.environ['B']
$1"; }

as_nobody() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }

# refused CAUSE COMMAND...: COMMAND must fail, with one line that has CAUSE.
refused() {
  if "${@:2}" 2>"$L/refusal"; then return 1; fi
  cat "$L/refusal"
  [[ $(wc -l <"$L/refusal") == 1 ]] && grep -qF -- "$1" "$L/refusal"
}

case_pjdfstest() {
  cat >"$L/pjdfstest.toml" <<'TOML'
[features]
posix_fallocate = {}
utimensat = {}
utime_now = {}
rename_ctime = {}
[settings]
naptime = 0.05
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "nogroup"], ["tests", "tests"]]
TOML
  cd "$A" && pjdfstest -c "$L/pjdfstest.toml" -p "$A"
}

case_fsx() {
  cat >"$L/fsx.toml" <<'TOML'
flen = 10485760
[opsize]
max = 262144
[weights]
close_open = 1
fsync = 1
invalidate = 1
punch_hole = 1
posix_fallocate = 1
copy_file_range = 1
TOML
  fsx -N 10000 -S "${FSX_SEED:-1}" -f "$L/fsx.toml" -P "$L" "$A/exercised"
}

case_git() {
  git init -q "$A/r"
  for i in {1..20}; do head -c 300000 /dev/urandom >"$A/r/f$i"; done
  git -C "$A/r" add .
  git -C "$B/r" -c user.name=t -c user.email=t@example.invalid commit -qm files
  git -C "$A/r" gc -q
  git -C "$B/r" fsck --full
  [[ -z $(git -C "$A/r" status --porcelain) ]]
}

case_sqlite_from_two_mounts() {
  py "sqlite3.connect(A + '/db').executescript('create table t(x)')
def insert(mount):
    db = sqlite3.connect(mount + '/db', timeout=300, isolation_level=None)
    for _ in range(40): db.execute('insert into t values (randomblob(3000))')
writers = [threading.Thread(target=insert, args=[mount]) for mount in (A, B)]
[writer.start() for writer in writers], [writer.join() for writer in writers]
db = sqlite3.connect(B + '/db')
assert db.execute('pragma integrity_check').fetchone() == ('ok',)
assert db.execute('select count(*) from t').fetchone() == (80,)"
}

case_sqlite_wal_on_one_mount() {
  local insert="db = sqlite3.connect(A + '/db', timeout=300, isolation_level=None)
for _ in range(40): db.execute('insert into t values (randomblob(3000))')"
  py "sqlite3.connect(A + '/db').executescript('pragma journal_mode = wal; create table t(x)')"
  py "$insert" &
  py "$insert"
  wait $!
  py "db = sqlite3.connect(B + '/db')
assert db.execute('pragma integrity_check').fetchone() == ('ok',)
assert db.execute('select count(*) from t').fetchone() == (80,)"
}

case_mapped_counter_under_a_lock() {
  py "open(A + '/m', 'wb').write(bytes(4096))
files = [open(mount + '/m', 'r+b') for mount in (A, B)]
views = [mmap.mmap(file.fileno(), 4096) for file in files]
for step in range(40):
    file, view = files[step % 2], views[step % 2]
    fcntl.flock(file, fcntl.LOCK_EX)
    assert view[0] == step
    view[0] += 1
    fcntl.flock(file, fcntl.LOCK_UN)"
}

case_mapping_of_a_file_open_for_appending() {
  py "open(A + '/m', 'wb').write(b'old')
reader, appender = open(A + '/m', 'rb'), open(A + '/m', 'a+b')
view = mmap.mmap(appender.fileno(), 3); view[:] = b'new'; view.flush()
assert open(B + '/m', 'rb').read() == b'new'"
}

case_unprivileged_writes_clear_set_id_bits() {
  for write in 'echo x >f' 'echo x >>f' 'echo x 1<>f' 'truncate -s 1 f' 'fallocate -l 9 f' \
    'dd if=f of=f count=1 conv=notrunc'; do
    echo program >"$A/f"
    chmod 6777 "$A/f"
    (cd "$A" && as_nobody sh -c "$write")
    [[ $(stat -c %a "$B/f") == 777 ]]
  done
}

case_a_write_or_a_new_owner_takes_capabilities() {
  for change in 'echo x >f' 'echo x >>f' 'echo x 1<>f' 'truncate -s 1 f' 'chown 1 f'; do
    echo program >"$A/f"
    py "os.setxattr(A + '/f', 'security.capability', bytes([1, 0, 0, 2, 1] + [0] * 15))"
    (cd "$A" && sh -c "$change")
    py "assert os.listxattr(B + '/f') == []"
  done
}

# Each step gives the same modes, lists and refusals as on the local disk, through the other mount.
case_access_control_lists() {
  steps() {
    local here=$1 there=$2 probe
    show() {
      (cd "$there" && find d | sort | xargs getfacl -n && find d -printf '%p %m\n' | sort)
      for probe in 'cat d/f' 'echo >>d/f' 'ls d/e' 'touch d/e/new && rm d/e/new'; do
        (cd "$there" && as_nobody sh -c "$probe" >/dev/null 2>&1 && echo "may $probe") || true
      done
    }
    umask 027
    mkdir "$here/d"
    for step in 'setfacl -m u:nobody:rx,d:u:nobody:rwx,d:o:- d' 'touch d/f; mkdir d/e; mkfifo d/p; ln -s f d/s' \
      'chmod g-w d/f d/e' 'setfacl -m m:rwx d/e' 'setfacl -x u:nobody d/f' 'setfacl -b d/f' \
      'setfacl -k d; touch d/plain' 'setfacl -m d:u::r,d:g::w,d:o::x d; mkdir d/minimal' 'cp -a d/e d/copy' \
      'chown nobody:root d/f; chmod 2750 d/f'; do
      (cd "$here" && sh -ec "$step")
      show
    done
    (cd "$here" && as_nobody setfacl -m u:root:r d/f)
    show
  }
  (steps "$L" "$L") >"$L/expected"
  (steps "$A" "$B") >"$L/found"
  diff "$L/expected" "$L/found"
  grep -q '^may touch' "$L/found"
  [[ $(stat -c %a "$B/d/f") == 750 ]]
}

# A private /dev, so that the machine's own /dev/fuse keeps its mode.
private_dev() {
  mount -t tmpfs -o mode=755 none /dev
  mknod -m 666 /dev/null c 1 3
}

# Runs a function of this file in a mount namespace of its own.
isolated() {
  # shellcheck disable=SC2016 # the inner shell expands these
  unshare --mount bash -c 'set -eo pipefail; source "$1"; "$2"' _ "${BASH_SOURCE[0]}" "$1"
}

ordinary_user() {
  private_dev
  install -d -o nobody "$L/home" && install "$WEFTFS" "$L/weftfs" && cd "$L/home" || return
  local up=("$L/weftfs" up mnt --nodes 3 --daemon --close-to-open "$CLOSE_TO_OPEN")
  refused '/dev/fuse is missing' as_nobody "${up[@]}"
  mknod -m 600 /dev/fuse c 10 229
  refused 'cannot open /dev/fuse' as_nobody "${up[@]}"
  chmod 666 /dev/fuse
  refused 'fusermount3 is missing' as_nobody env PATH=/nowhere "${up[@]}"

  trap '"$L/weftfs" umount --lazy mnt || true; "$L/weftfs" local stop weftfs-data' EXIT
  as_nobody "${up[@]}" --pid-file pid
  as_nobody sh -c 'echo kept >mnt/f && flock mnt/f true'
  refused 'is busy' as_nobody sh -c "exec 3<mnt/f && $L/weftfs umount mnt"
  kill -9 "$(<pid)"
  sleep 0.5
  as_nobody "${up[@]}"
  [[ $(as_nobody cat mnt/f) == kept ]]
  as_nobody "$L/weftfs" umount mnt
  [[ ! -e mnt/f && ! -e weftfs-data/node-1/pid ]]
  # Root is shut out of the mount, but still has it commit, and waits for its end.
  as_nobody "${up[@]}"
  "$L/weftfs" umount mnt
  [[ ! -e weftfs-data/node-1/pid ]]
}

case_ordinary_user() { isolated ordinary_user; }

full_disk() {
  mkdir "$L/disk" && mount -t tmpfs -o size=200M none "$L/disk" && cd "$L" || return
  trap '"$WEFTFS" umount mnt' EXIT
  "$WEFTFS" up mnt --data disk/data --daemon --close-to-open "$CLOSE_TO_OPEN"
  head -c 5M /dev/urandom | tee first >mnt/first
  if head -c 200M /dev/urandom 2>refusal >mnt/second; then return 1; fi
  grep 'No space left' refusal
  cmp first mnt/first
  rm mnt/second
  "$WEFTFS" status --cluster disk/data/cluster.toml | grep '6 of 6 nodes up'
}

case_full_disk() { isolated full_disk; }
