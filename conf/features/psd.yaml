name: psd
window: 512
per: trace
