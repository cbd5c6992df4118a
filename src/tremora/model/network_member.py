"""Moved to tasks/events/."""

from tremora.tasks.events.network_member import NetworkSettings as NetworkSettings
