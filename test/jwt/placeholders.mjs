// The public half of each key that istiod has sent in place of one that it could not fetch.
const rsa = (n, more) => ({ kty: 'RSA', e: 'AQAB', n, ...more });
const encoded = (text) => Buffer.from(text).toString('base64url');
const MARKER = 'Error-IstiodFailedToFetchJwksUri-';
/** Long enough for a modulus of 2,048 bits. */
const URI = `https://id.example/${'a'.repeat(240)}/keys`;

export const PLACEHOLDERS = [
  rsa(
    'vqS7RN4b34i3_5YyhygtBe33gI6GK_0ldW8WMZaunS28T-WAzJOAoZ7E9Y0mHS8vcDES0eZIUpp6Ft9sRPhOlzQfo_7l-3DnaD9LxJVKdXjE1jugxfI9YX1qJpD9S9wRZxQIhPky9UzZDkpFh_KpL6pZUt4cbPtW0VCctjqvpI11yHNk4CEbzw-RRFLMJkLFJqgPa2JPzGZ-TqJdkSDQ7UtRiKzjRcWGnAdLsTq6WabDA1Fn1JVI9TWu-YDbLufDUDco46qyPgpxAqcRQG39cWZAQzMwNEZ-Yec_WiqDYqGTU6K8BBWeEIuMhiWfxGmtqX35rb9Qk_qeYDsqqT95Pw',
  ),
  rsa(
    '0xObjM0UvS_oaazjpEYlAbwctEJ4L8pH3OuTb7qth7gUwqet-EzQB4dgFdvSdMgrLnSncQGRjpEYz3F3viIbH-3EN3TxSlPNviHxeOdyiBVfumN8dMxbLvVJUpfNOnvmMxJcl-8NNjAwcOjk4otSALaYgYYyOPyvKtgVdrQr-FoubWX4yrjxW-MJ2-7OBeepUUNOsVwGV23YX03sVkkyvY3otRflkBcY3_HKpBxJl9wk2GyOShN4_PNUF9-vwfnvOXMbCDX-w4PTef4geeb_GiT40YCKHTKMSPVanGRn5GExIWmki-mmqh94-mPTJyBR74ShspL3BxPZitDL574T1w',
  ),
  rsa(encoded(MARKER + URI), { kid: 'abc' }),
  rsa(MARKER + encoded(`${URI}/a`), { kid: 'abc' }),
];
