import type { CertificateFields, GeneralName } from './certificate.js';
import { NameForm } from './der.js';

/** Whether a certificate's names keep to the constraints of a CA above it (RFC 5280, 4.2.1.10). */
export function keepsNameConstraints(certificate: CertificateFields, ca: CertificateFields): boolean {
  const subject = certificate.subject ? [{ form: NameForm.directory, value: certificate.comparableSubject }] : [];
  return [...certificate.names, ...subject].every((name) => {
    const sameForm = (bases: readonly GeneralName[]) => bases.filter((base) => base.form === name.form);
    const permitted = sameForm(ca.permittedNames);
    // A constraint that we cannot evaluate permits nothing and excludes everything.
    return (
      (permitted.length === 0 || permitted.some((base) => isWithin(name, base.value) === true)) &&
      sameForm(ca.excludedNames).every((base) => isWithin(name, base.value) === false)
    );
  });
}

function isWithin({ form, value }: GeneralName, base: string): boolean | undefined {
  switch (form) {
    case NameForm.uri: {
      const host = /^[a-z]+:\/\/([\w.-]+)(?:\/|$)/.exec(value)?.[1];
      return host === undefined ? undefined : isHostWithin(host, base);
    }
    case NameForm.dns:
      return base === '' || isHostWithin(value, base) || isHostWithin(value, `.${base}`);
    case NameForm.directory:
      // Printed names run from the last part to the first, and escape the commas inside a part.
      return `,${value.replace(/\\./g, encodeURIComponent)}`.endsWith(
        base && `,${base.replace(/\\./g, encodeURIComponent)}`,
      );
    case NameForm.ip:
      return isAddressWithin(Buffer.from(value, 'latin1'), Buffer.from(base, 'latin1'));
    default:
      return undefined;
  }
}

/** A base with a leading dot stands for the hosts below it; any other for itself. */
function isHostWithin(host: string, base: string): boolean {
  const [name, suffix] = [host.toLowerCase(), base.toLowerCase()];
  return suffix.startsWith('.') ? name.endsWith(suffix) : name === suffix;
}

/** A base is an address followed by its mask. */
function isAddressWithin(address: Buffer, base: Buffer): boolean {
  return (
    base.length === 2 * address.length &&
    address.every((byte, at) => ((byte ^ base.readUInt8(at)) & base.readUInt8(address.length + at)) === 0)
  );
}
