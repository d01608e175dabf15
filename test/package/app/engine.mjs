import { Engine } from 'meshward/engine';
import bytecode from './policy.mwb';

const connection = Engine.load(bytecode).connect({ peer: { principal: 'spiffe://cluster.local/ns/web/sa/front' } });
console.log(['Get', 'Refund'].map((name) => connection.check({ path: `/shop.Orders/${name}` }).allowed).join(' '));
