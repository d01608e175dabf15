/** The Wasm matcher. scripts/build.mjs writes the module. */
export declare const matcherBase64: string;
