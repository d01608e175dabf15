import type { CredentialFactory } from 'meshward';

const MAX_FORM_BYTES = 16_384;

/** Offers policies a form field and a fact about the peer, and finds the token in the form. */
export function formCredentials(shopOfTill: ReadonlyMap<string | undefined, string>): CredentialFactory {
  return {
    async credentialsOf({ peer, method }, { readBody }) {
      const form = new URLSearchParams(method === 'POST' ? String(await readBody(MAX_FORM_BYTES)) : '');
      const shops = form.getAll('shop');
      return {
        attributes: {
          till: shopOfTill.get(peer?.ip),
          // A rule passes if any value does, and the handler might take another.
          shop: shops.length === 1 ? shops[0] : undefined,
        },
        token: form.get('id_token') ?? undefined,
      };
    },
  };
}
