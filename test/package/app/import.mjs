import grpc from '@grpc/grpc-js';
import { callerOf, Engine, identityFiles, policyFiles, Ward } from 'meshward';
import { Engine as LoneEngine } from 'meshward/engine';
import serve from './serve.cjs';

await serve({ callerOf, Engine, identityFiles, policyFiles, Ward }, LoneEngine, grpc);
