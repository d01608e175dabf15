import type { CertificateFields, GeneralName } from './certificate.js';
import { NameForm } from './der.js';

/** Whether a certificate's names keep to the constraints of a CA above it (RFC 5280, 4.2.1.10). */
export function keepsNameConstraints(certificate: CertificateFields, ca: CertificateFields): boolean {
  if (ca.permittedNames.length + ca.excludedNames.length === 0) return true;
  const subject = certificate.subject ? [{ form: NameForm.directory, value: certificate.comparableSubject }] : [];
  const [permittedBases, excludedBases] = [ca.permittedNames.map(normalized), ca.excludedNames.map(normalized)];
  return [...certificate.names, ...subject].every((name) => {
    const isWithin = testOf(name);
    const sameForm = (bases: readonly GeneralName[]) => bases.filter((base) => base.form === name.form);
    const permitted = sameForm(permittedBases);
    // A constraint that we cannot evaluate permits nothing and excludes everything.
    return (
      (permitted.length === 0 || permitted.some((base) => isWithin?.(base.value))) &&
      sameForm(excludedBases).every((base) => isWithin && !isWithin(base.value))
    );
  });
}

/** Done once for each name and base, as they can be long and each meets all the others. */
function normalized({ form, value }: GeneralName): GeneralName {
  if (form === NameForm.ip) return { form, value };
  if (form !== NameForm.directory) return { form, value: value.toLowerCase() };
  // Printed names run from the last part to the first, and escape the commas inside a part.
  return { form, value: value && `,${value.replace(/\\./g, encodeURIComponent)}` };
}

/** Tells whether the name is within a normalized base. Absent for a name that we cannot evaluate. */
function testOf(name: GeneralName): ((base: string) => boolean) | undefined {
  const { value } = normalized(name);
  switch (name.form) {
    case NameForm.uri: {
      const host = /^[a-z]+:\/\/([\w.-]+)(?:\/|$)/.exec(name.value)?.[1]?.toLowerCase();
      return host === undefined ? undefined : (base) => isHostWithin(host, base);
    }
    case NameForm.dns:
      return (base) => base === '' || isHostWithin(value, base) || isHostWithin(value, `.${base}`);
    case NameForm.directory:
      return (base) => value.endsWith(base);
    case NameForm.ip:
      return (base) => isAddressWithin(value, base);
    default:
      return undefined;
  }
}

/** A base with a leading dot stands for the hosts below it; any other for itself. */
function isHostWithin(host: string, base: string): boolean {
  return base.startsWith('.') ? host.endsWith(base) : host === base;
}

/** A base is an address followed by its mask. */
function isAddressWithin(address: string, base: string): boolean {
  const differs = (at: number) => (address.charCodeAt(at) ^ base.charCodeAt(at)) & base.charCodeAt(address.length + at);
  return base.length === 2 * address.length && !Array.from(address, (_, at) => differs(at)).some(Boolean);
}
