import base from '../../jest.config.js';

export default {
  extensionsToTreatAsEsm: base.extensionsToTreatAsEsm,
  transform: base.transform,
  testTimeout: 900_000,
};
