// What a real fleet has already: issuers of tokens, and something that runs the control plane.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { exportJWK, generateKeyPair, type JWTPayload, SignJWT } from 'jose';

const MESHWARD = fileURLToPath(new URL('cli/main.js', import.meta.resolve('meshward')));

export interface Issuer {
  readonly jwks: string;
  sign(claims: JWTPayload): Promise<string>;
}

export async function makeIssuer(iss: string, aud: string): Promise<Issuer> {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  return {
    jwks: JSON.stringify({ keys: [await exportJWK(publicKey)] }),
    sign: (claims) =>
      new SignJWT({ iss, aud, ...claims })
        .setProtectedHeader({ alg: 'ES256' })
        .setExpirationTime('1h')
        .sign(privateKey),
  };
}

export interface RunningControlPlane {
  readonly address: string;
  readonly statusUrl: string;
  readonly pid: number | undefined;
  stop(): Promise<void>;
}

/** Runs `meshward control-plane` on the `control-plane.yaml` and `policies/` in a folder. */
export async function runControlPlane(cwd: string): Promise<RunningControlPlane> {
  const flags = '--config control-plane.yaml --policies policies --state state --listen 127.0.0.1:0'.split(' ');
  const child = spawn(process.execPath, [MESHWARD, 'control-plane', ...flags], { cwd });
  const ended = once(child, 'close');
  process.once('exit', () => child.kill());
  createInterface(child.stderr).on('line', (line) => line.includes(' info: ') || console.error(line));
  const stop = async (): Promise<void> => {
    child.kill();
    await ended;
  };
  const printed: string[] = [];
  for await (const line of createInterface(child.stdout)) {
    printed.push(line.slice(line.lastIndexOf(' ') + 1));
    const [address, statusUrl] = printed;
    if (address && statusUrl) return { address, statusUrl, pid: child.pid, stop };
  }
  throw new Error('the control plane did not start');
}
