import { type Diagnostic, PolicyError } from '../../errors.js';
import type { Field } from '../../policy/field.js';
import type { PolicyBytes } from '../../policy/files.js';
import type { Resource } from '../../policy/istio/resources.js';
import { withoutDuplicates } from '../../policy/istio/select.js';
import { RuleCounter } from '../../policy/limits.js';
import { readEach, type Warn } from '../../policy/problems.js';
import { readPolicies, readPolicyDocuments } from '../../policy/read.js';
import { readDocuments } from '../../policy/yaml.js';
import { textsOf } from '../../sources/file-set.js';

interface ReadFile {
  readonly bytes: Uint8Array;
  /** The resources of each document. */
  readonly documents: (readonly Resource[])[];
  readonly warnings: Diagnostic[];
}

/** Reads a folder of Istio resources again and again, parsing only the files that have changed. */
export class ResourceReader {
  #files: ReadonlyMap<string, ReadFile> = new Map();

  /** An unchanged file gives the same objects as before. */
  read(files: readonly PolicyBytes[], warn: Warn): Resource[] {
    const counter = new RuleCounter();
    const next = new Map<string, ReadFile>();
    const changed: PolicyBytes[] = [];
    for (const { file, bytes } of files) {
      const old = this.#files.get(file);
      const kept = old && Buffer.compare(old.bytes, bytes) === 0 ? old : undefined;
      next.set(file, kept ?? { bytes, documents: [], warnings: [] });
      if (!kept) changed.push({ file, bytes });
      for (const resource of kept?.documents.flat() ?? []) {
        if (resource.kind === 'AuthorizationPolicy') counter.add(resource.rules.length || 1, resource.position);
      }
    }
    readEach(readDocuments(textsOf(changed)), (document) => {
      const { documents, warnings } = next.get(document.position?.file ?? '') as ReadFile;
      documents.push(resourcesOf(document, (warning) => warnings.push(warning), counter));
    });
    this.#files = next;

    for (const { warnings } of next.values()) for (const warning of warnings) warn(warning);
    const documents = [...next.values()].flatMap((file) => file.documents);
    // With no document at all, this throws the usual refusal.
    if (documents.length === 0) readPolicies(textsOf(files), warn);
    return withoutDuplicates(documents.flat());
  }
}

function resourcesOf(document: Field, warn: Warn, counter: RuleCounter): readonly Resource[] {
  const { resources, filters } = readPolicyDocuments([document], warn, counter);
  if (filters.length === 0) return resources;
  const message = 'Envoy filters select no workload, so the control plane takes only Istio resources';
  throw new PolicyError([{ position: document.position, message }]);
}
