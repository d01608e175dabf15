import { createHash } from 'node:crypto';
import {
  chmodSync,
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { MeshwardError, printable } from '../../errors.js';
import { fileError, withFile } from '../../policy/files.js';
import type { Warn } from '../../policy/problems.js';
import { lockFolder, lockForReading, type Unlock } from './lock.js';

const FORMAT = 1;
const STATE_FILE = 'state.json';
const ROOTS_FILE = 'root-cert.pem';
const OWNER_ONLY = 0o600;
/** A disk that is full or read-only, or a folder that may only be read. */
const UNWRITABLE = ['ENOSPC', 'EDQUOT', 'EROFS', 'EACCES', 'EPERM'];
const LOCK_RETRY_MS = 1000;

/** Format 1. Every later release must read it, so a field may be added but never renamed or given a new meaning. */
export interface State {
  readonly trustDomain: string;
  /** The bundle's `spiffe_sequence`. */
  readonly sequence: number;
  /** The highest `rootGeneration` that has been acted on. */
  readonly generation: number;
  /** Oldest first. There is more than one only during a rotation. */
  readonly signers: readonly StoredSigner[];
}

export interface StoredSigner {
  /** PEM: the signing certificate, then any intermediates above it. */
  readonly chain: string;
  /** PEM, PKCS#8. */
  readonly key: string;
  /** PEM. */
  readonly roots: string;
  /** When it takes over from the signer before it, in milliseconds since the epoch. */
  readonly signsFrom: number;
  /** No certificate that it signed lives longer. */
  readonly longestLifetimeMs: number;
}

/** The state folder, which one process at a time may write. It is written only when something has changed. */
export class StateStore {
  readonly #unlocks: Unlock[];
  /** Why the folder is not locked for writing. */
  #lockError: unknown;
  #lockTimer: NodeJS.Timeout | undefined;
  /** What the state file held when it was read. */
  #textRead: string | undefined;

  private constructor(
    private readonly folder: string,
    unlock: Unlock,
    lockError?: unknown,
  ) {
    [this.#unlocks, this.#lockError] = [[unlock], lockError];
    if (lockError) this.#lockLater();
  }

  static async open(folder: string): Promise<StateStore> {
    try {
      mkdirSync(folder, { recursive: true, mode: 0o755 });
      return await lockFolder(folder).then(
        (unlock) => new StateStore(folder, unlock),
        async (error) => {
          if (!UNWRITABLE.includes(error.code) || !existsSync(join(folder, STATE_FILE))) throw error;
          return new StateStore(folder, await lockForReading(folder), error);
        },
      );
    } catch (error) {
      throw fileError(folder, error, 'keep state in');
    }
  }

  close(): void {
    clearTimeout(this.#lockTimer);
    for (const unlock of this.#unlocks.splice(0)) unlock();
  }

  /** Gives nothing only when no root was ever made here. */
  read(warn: Warn): State | undefined {
    const file = join(this.folder, STATE_FILE);
    if (!existsSync(file)) {
      // The roots are written second, so they cannot be all that a crash left.
      if (existsSync(join(this.folder, ROOTS_FILE))) throw this.damaged(`it is missing, though ${ROOTS_FILE} is there`);
      return undefined;
    }
    this.#textRead = withFile(file, () => readFileSync(file, 'utf8'));
    const { format, checksum, state } = parse(this.#textRead);
    if (typeof format === 'number' && format > FORMAT) {
      throw this.invalid(`has format ${format}, from a later release of meshward; this one reads format ${FORMAT}`);
    }
    if (format !== FORMAT || !state) throw this.damaged('it is not a whole state file');
    if (checksum !== checksumOf(state)) throw this.damaged('its checksum is wrong');
    try {
      // A restored backup may have lost its mode.
      if (statSync(file).mode & 0o077) chmodSync(file, OWNER_ONLY);
    } catch (error) {
      const fault = fileError(file, error, 'restrict');
      if (!this.#lockError) throw fault;
      warn({ message: `${fault.message}; other users may be able to read the signing keys` });
    }
    return state;
  }

  write(state: State): void {
    const text = JSON.stringify({ format: FORMAT, checksum: checksumOf(state), state }, undefined, 2);
    this.#replace(STATE_FILE, `${text}\n`, OWNER_ONLY);
  }

  /** The public copy of the roots, for workloads to verify the control plane with. */
  publishRoots(pem: string): void {
    if (textIn(join(this.folder, ROOTS_FILE)) !== pem) this.#replace(ROOTS_FILE, pem, 0o644);
  }

  invalid(problem: string): MeshwardError {
    return new MeshwardError('ERR_STATE_INVALID', printable(`${join(this.folder, STATE_FILE)} ${problem}`));
  }

  damaged(reason: string): MeshwardError {
    const advice = 'Restore it from a backup; a new, empty folder would make a new root that no workload trusts';
    return this.invalid(`is damaged: ${reason}. ${advice}`);
  }

  /** The disk may get room again. */
  #lockLater(): void {
    const locked = (unlock: Unlock): void => {
      if (this.#unlocks.length === 0) {
        unlock();
      } else if (textIn(join(this.folder, STATE_FILE)) === this.#textRead) {
        this.#unlocks.push(unlock);
        this.#lockError = undefined;
      } else {
        this.#lockError = this.invalid('was changed by another process; restart the control plane');
        unlock();
      }
    };
    const failed = (error: unknown): void => {
      this.#lockError = error;
      if (this.#unlocks.length > 0) this.#lockLater();
    };
    this.#lockTimer = setTimeout(() => lockFolder(this.folder).then(locked, failed), LOCK_RETRY_MS).unref();
  }

  /** After a crash or a power cut at any point, the file is wholly old or wholly new. */
  #replace(name: string, text: string, mode: number): void {
    const file = join(this.folder, name);
    const draft = `${file}.new`;
    const replace = (): void => {
      if (this.#lockError) throw this.#lockError;
      rmSync(draft, { force: true });
      writeFileSync(draft, text, { mode, flag: 'wx', flush: true });
      renameSync(draft, file);
      if (process.platform !== 'win32') syncFolder(this.folder);
    };
    withFile(file, replace, 'write');
  }
}

function textIn(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return undefined;
  }
}

/** JSON.parse's own message would quote the text, and so a key. */
function parse(text: string): { format?: unknown; checksum?: unknown; state?: State } {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    return {};
  }
}

function checksumOf(state: State): string {
  return createHash('sha256').update(JSON.stringify(state)).digest('hex');
}

function syncFolder(folder: string): void {
  const descriptor = openSync(folder, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}
