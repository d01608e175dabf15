import { REVISION_LABEL } from '../../policy/istio/select.js';
import { MAX_TEXT_BYTES } from '../../policy/limits.js';
import { membersOf, overLimit } from './api.js';

/** kubectl's copy of the whole resource. */
const LAST_APPLIED = 'kubectl.kubernetes.io/last-applied-configuration';

/** The resources of one kind in one namespace, each as the JSON of what can bear on a verdict. */
export class ObjectStore {
  readonly #texts = new Map<string, string>();
  #length = 0;

  constructor(
    private readonly kind: string,
    private readonly namespace: string,
  ) {}

  get texts(): Iterable<string> {
    return this.#texts.values();
  }

  equals(other: ObjectStore): boolean {
    return this.#length === other.#length && [...this.#texts].every(([name, text]) => other.#texts.get(name) === text);
  }

  /** Whether that changed anything. */
  put(object: unknown): boolean {
    const { name, text } = this.#read(object);
    const old = this.#texts.get(name);
    const length = this.#length + text.length - (old?.length ?? 0);
    if (length > MAX_TEXT_BYTES) throw overLimit('together they are');
    this.#texts.set(name, text);
    this.#length = length;
    return text !== old;
  }

  delete(object: unknown): boolean {
    const { name } = this.#read(object);
    this.#length -= this.#texts.get(name)?.length ?? 0;
    return this.#texts.delete(name);
  }

  #read(object: unknown): { readonly name: string; readonly text: string } {
    const { kind = this.kind, metadata, spec } = membersOf(object);
    const { name, namespace, creationTimestamp, labels, annotations } = membersOf(metadata);
    if (kind !== this.kind || namespace !== this.namespace || typeof name !== 'string') {
      throw new Error('the server sent an object that is not one of them');
    }
    const kept = {
      name,
      namespace,
      creationTimestamp,
      labels: { [REVISION_LABEL]: membersOf(labels)[REVISION_LABEL] },
      annotations: { ...membersOf(annotations), [LAST_APPLIED]: undefined },
    };
    return { name, text: JSON.stringify({ apiVersion: 'security.istio.io/v1', kind, metadata: kept, spec }) };
  }
}
