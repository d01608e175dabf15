require('./serve.cjs')(require('meshward'), require('meshward/engine').Engine, require('@grpc/grpc-js'));
