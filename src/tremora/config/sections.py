"""The sections of the config that steer a run, and the dataclass that checks each."""

# Imported only when a command needs them, or the user sets one of their keys.
SECTIONS = {
    "catalog": "io.catalogs.catalog:CatalogSettings",
    "recordings": "io.recordings.reader:RecordingSettings",
    "cut": "model.inputs:Cut",
    "trainer": "nn.settings:TrainerSettings",
    "pretrain": "pretraining.settings:PretrainSettings",
    "embed": "api.embedding:EmbedSettings",
    "split": "evaluation.settings:SplitSettings",
    "report": "evaluation.settings:ReportSettings",
    "scan": "monitor.settings:ScanSettings",
    "alerts": "monitor.settings:AlertSettings",
    "families": "monitor.similar.settings:FamilySettings",
    "search": "monitor.similar.settings:SearchSettings",
    "background": "data.sampling:BackgroundSettings",
    "detector": "monitor.settings:DetectorSettings",
    "map": "explore.settings:MapSettings",
    "review": "explore.settings:ReviewSettings",
}
