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
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { MeshwardError, printable } from '../../errors.js';
import { fileError, withFile } from '../../policy/files.js';
import { lockFolder, type Unlock } from './lock.js';

const FORMAT = 1;
const STATE_FILE = 'state.json';
const ROOTS_FILE = 'root-cert.pem';
const OWNER_ONLY = 0o600;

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

/** The state folder, held by one process at a time. */
export class StateStore {
  private constructor(
    private readonly folder: string,
    readonly close: Unlock,
  ) {}

  static async open(folder: string): Promise<StateStore> {
    try {
      mkdirSync(folder, { recursive: true, mode: 0o755 });
      return new StateStore(folder, await lockFolder(folder));
    } catch (error) {
      throw fileError(folder, error, 'keep state in');
    }
  }

  /** Gives nothing only when no root was ever made here. */
  read(): State | undefined {
    const file = join(this.folder, STATE_FILE);
    if (!existsSync(file)) {
      // The roots are written second, so they cannot be all that a crash left.
      if (existsSync(join(this.folder, ROOTS_FILE))) throw this.damaged(`it is missing, though ${ROOTS_FILE} is there`);
      return undefined;
    }
    const { format, checksum, state } = parse(withFile(file, () => readFileSync(file, 'utf8')));
    if (typeof format === 'number' && format > FORMAT) {
      throw this.invalid(`has format ${format}, from a later release of meshward; this one reads format ${FORMAT}`);
    }
    if (format !== FORMAT || !state) throw this.damaged('it is not a whole state file');
    if (checksum !== checksumOf(state)) throw this.damaged('its checksum is wrong');
    // A restored backup may have lost its mode.
    withFile(file, () => chmodSync(file, OWNER_ONLY), 'restrict');
    return state;
  }

  write(state: State): void {
    const text = JSON.stringify({ format: FORMAT, checksum: checksumOf(state), state }, undefined, 2);
    this.#replace(STATE_FILE, `${text}\n`, OWNER_ONLY);
  }

  /** The public copy of the roots, for workloads to verify the control plane with. */
  publishRoots(pem: string): void {
    this.#replace(ROOTS_FILE, pem, 0o644);
  }

  invalid(problem: string): MeshwardError {
    return new MeshwardError('ERR_STATE_INVALID', printable(`${join(this.folder, STATE_FILE)} ${problem}`));
  }

  damaged(reason: string): MeshwardError {
    const advice = 'Restore it from a backup; a new, empty folder would make a new root that no workload trusts';
    return this.invalid(`is damaged: ${reason}. ${advice}`);
  }

  /** After a crash or a power cut at any point, the file is wholly old or wholly new. */
  #replace(name: string, text: string, mode: number): void {
    const file = join(this.folder, name);
    const draft = `${file}.new`;
    const replace = (): void => {
      rmSync(draft, { force: true });
      writeFileSync(draft, text, { mode, flag: 'wx', flush: true });
      renameSync(draft, file);
      if (process.platform !== 'win32') syncFolder(this.folder);
    };
    withFile(file, replace, 'write');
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
